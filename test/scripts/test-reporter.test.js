import { spawnSync } from 'node:child_process'
import t from 'tap'

const REPORTER = new URL('../../scripts/lib/test-reporter.js', import.meta.url)
const SCRIPT = `import Reporter from '${REPORTER}'; process.stdin.pipe(new Reporter())`

function report(lines, CI = '') {
  const options = { input: `TAP version 14\n${lines.join('\n')}\n`, encoding: 'utf8', env: { ...process.env, CI } }
  return spawnSync(process.execPath, ['--input-type=module', '--eval', SCRIPT], options)
}

const file = (name, lines, result) => [`# Subtest: ${name}`, ...lines.map((line) => `    ${line}`), result]

t.test('a failed assertion counts once, and so does a file that dies after its last assertion', async (t) => {
  const { stdout, status } = report([
    ...file('a.js', ['ok 1 - good', 'not ok 2 - bad', '1..2'], 'not ok 1 - a.js'),
    ...file('b.js', ['ok 1 - good', '1..1'], 'not ok 2 - b.js'),
  ])
  t.equal(status, 1)
  t.match(stdout, 'FAILED a.js > bad')
  t.match(stdout, /\n2 passed, 2 failed, 0 skipped\n$/)
})

t.test('a skip is shown with its reason, and fails the run only in CI', async (t) => {
  const lines = file('a.js', ['ok 1 - on Redis # SKIP no Redis', '1..1'], 'ok 1 - a.js')
  t.match(report(lines), { status: 0, stdout: /SKIPPED a.js > on Redis: no Redis\n0 passed, 0 failed, 1 skipped\n$/ })
  t.equal(report(lines, 'true').status, 1)
})
