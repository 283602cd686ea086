import { EventEmitter, once } from 'node:events'

/** A logger that keeps its lines, and can wait for one. */
export class TestLog extends EventEmitter {
  lines = []

  debug = (fields, msg) => this.add({ ...fields, level: 'debug', msg })
  info = (fields, msg) => this.add({ ...fields, level: 'info', msg })
  warn = (fields, msg) => this.add({ ...fields, level: 'warn', msg })
  error = (fields, msg) => this.add({ ...fields, level: 'error', msg })

  add(line) {
    if (process.env.SHOW_LOG || (line.level === 'error' && line.err)) console.error(line)
    this.lines.push(line)
    this.emit('line')
  }

  async seen(pattern) {
    for (;;) {
      const line = this.lines.find(({ msg }) => pattern.test(msg))
      if (line) return line
      await once(this, 'line')
    }
  }
}
