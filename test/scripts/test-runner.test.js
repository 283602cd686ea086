import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'

const RUNNER = new URL('../../scripts/lib/test-runner.js', import.meta.url)

function runFiles(files) {
  const cwd = scratchFolder()
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, `${name}.test.js`), text)
  const script = `import { runTests } from '${RUNNER}'; await runTests(['.'])`
  return spawnSync(process.execPath, ['--input-type=module', '--eval', script], { cwd, encoding: 'utf8' })
}

t.test('a test file that crashes, is killed or stops half way fails the run', async (t) => {
  const { status, stdout } = runFiles({
    good: "console.log('ok 1 - fine\\n1..1')",
    crashes: "throw new Error('at load')",
    killed: "console.log('ok 1 - fine\\n1..1'); process.kill(process.pid, 'SIGKILL')",
    stops: "console.log('ok 1 - fine')",
  })
  t.equal(status, 1)
  for (const name of ['crashes', 'killed', 'stops']) t.match(stdout, `FAIL ${name}.test.js`)
  t.match(stdout, /\n3 passed, 3 failed, 0 skipped\n$/)
})

t.test('a folder with no tests is an error', async (t) => {
  t.match(runFiles({}), { status: 1, stderr: 'There are no tests' })
})
