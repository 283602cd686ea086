import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './run.js'
import TestReporter from './test-reporter.js'

/**
 * Runs the tap files at `paths` in plain Node processes. The `tap` command would add its module hooks, and half a
 * second, to each of them and to every server that they spawn.
 */
export async function runTests(paths) {
  const waiting = paths.flatMap(testsAt)
  const reporter = new TestReporter()
  let count = 0
  const work = async () => {
    while (waiting.length > 0) {
      const file = waiting.shift()
      const { output, fault, ms } = await runFile(file)
      // A whole file at a time, as one TAP subtest.
      const result = `${fault ? 'not ok' : 'ok'} ${++count} - ${file} # time=${ms}ms`
      const lines = output.split('\n').filter((line) => !line.startsWith('TAP version'))
      const indented = lines.map((line) => line && `    ${line}`).join('\n')
      reporter.write(`# Subtest: ${file}\n${indented}\n${result}\n  ---\n  ended: ${fault ?? 'well'}\n  ...\n`)
    }
  }
  await Promise.all(Array.from({ length: setting('jobs') }, work))
}

async function runFile(file) {
  const started = Date.now()
  const seconds = setting('timeout')
  const child = spawn(process.execPath, [file], {
    env: { ...process.env, TAP_TIMEOUT: String(seconds) },
    stdio: ['ignore', 'pipe', 'inherit'],
    // tap reports its own timeout first. This is for a file that then still does not end.
    timeout: (seconds + 10) * 1000,
    killSignal: 'SIGKILL',
  })
  let output = ''
  child.stdout.setEncoding('utf8').on('data', (text) => {
    output += text
  })
  const [code, signal] = await once(child, 'close')
  return { output, fault: faultOf({ code, signal, output }), ms: Date.now() - started }
}

function faultOf({ code, signal, output }) {
  if (signal) return `by ${signal}`
  if (code !== 0) return `with exit code ${code}`
  return /^1\.\.\d+/m.test(output) ? undefined : 'before its tests had finished'
}

function testsAt(path) {
  if (existsSync(path) && statSync(path).isFile()) return [path]
  const names = existsSync(path) ? readdirSync(path, { recursive: true }) : []
  const tests = names.filter((name) => name.endsWith('.test.js')).sort()
  if (tests.length > 0) return tests.map((name) => join(path, name))
  console.error(`There are no tests at ${path}. Name test files or folders, as in: npm test -- test/access`)
  process.exit(1)
}

function setting(name) {
  return Number(new RegExp(`^${name}: (\\d+)`, 'm').exec(readFileSync(join(ROOT, '.taprc'), 'utf8'))[1])
}
