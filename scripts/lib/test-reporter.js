import { Writable } from 'node:stream'
import { Parser } from 'tap-parser'

/** Turns tap's stream into a line a file, each failure and skip in full, and a count of the assertions. */
export default class TestReporter extends Writable {
  #totals = { passed: 0, failed: 0, skipped: 0 }
  #notes = []
  #parser = new Parser()

  constructor() {
    super()
    this.#watch(this.#parser, [])
    this.#parser.on('assert', (file) => this.#reportFile(file))
    // tap never ends the stream.
    process.on('exit', () => this.#reportTotals())
  }

  _write(chunk, _encoding, done) {
    this.#parser.write(chunk)
    done()
  }

  /** tap's runner pipes a reporter to stdout. This one prints by itself, so that it still can at exit. */
  pipe() {}

  #watch(parser, path) {
    // A subtest's own result follows its assertions. It counts only where it says something that they did not.
    let before
    parser.on('child', (child) => {
      before = { ...this.#totals }
      this.#watch(child, [...path, child.name])
    })
    parser.on('extra', (text) => this.#notes.push(text.trimEnd()))
    parser.on('assert', (result) => {
      const outcome = result.skip || result.todo ? 'skipped' : result.ok ? 'passed' : 'failed'
      const isRepeat = before && (outcome === 'passed' || this.#totals[outcome] > before[outcome])
      before = undefined
      if (!isRepeat) this.#count(outcome, [...path, result.name].join(' > '), result)
    })
  }

  #count(outcome, title, { skip, todo, diag }) {
    this.#totals[outcome]++
    const reason = skip || todo
    if (outcome === 'skipped') this.#notes.push(`  SKIPPED ${title}${reason === true ? '' : `: ${reason}`}`)
    if (outcome === 'failed') this.#notes.push(`  FAILED ${title}`, ...describe(diag ?? {}))
  }

  #reportFile({ ok, name, time }) {
    const heading = `${ok ? 'ok  ' : 'FAIL'} ${name}${time ? ` (${(time / 1000).toFixed(1)} s)` : ''}`
    console.log([heading, ...this.#notes.splice(0)].join('\n'))
  }

  #reportTotals() {
    this.#parser.end()
    const { passed, failed, skipped } = this.#totals
    if (failed > 0) process.exitCode = 1
    if (skipped > 0 && process.env.CI === 'true') {
      console.log('In CI every test must run, so a skip fails the run.')
      process.exitCode = 1
    }
    console.log(`${passed} passed, ${failed} failed, ${skipped} skipped`)
  }
}

function describe({ at, source: _source, env: _env, args: _args, ...details }) {
  const place = at?.fileName ? { at: `${at.fileName}:${at.lineNumber}` } : {}
  return Object.entries({ ...place, ...details }).map(([key, value]) => {
    const text = typeof value === 'string' ? value.trimEnd() : JSON.stringify(value)
    return `    ${key}:${text.includes('\n') ? `\n${text}`.replaceAll('\n', '\n      ') : ` ${text}`}`
  })
}
