import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ROOT } from './run.js'
import TestReporter from './test-reporter.js'

/**
 * Runs the test files at `paths` as the `tap` command would, but without its module hooks, which add about half a
 * second to every test file and to every server that a test spawns.
 */
export function runTests(paths) {
  const files = paths.flatMap(testsAt)
  t.pipe(new TestReporter())
  t.setTimeout(0)
  t.jobs = setting('jobs')
  t.plan(files.length)
  for (const file of files) {
    t.spawn(process.execPath, [file], {
      name: file,
      buffered: true,
      timeout: setting('timeout') * 1000,
      at: null,
      stack: '',
    })
  }
}

function testsAt(path) {
  if (existsSync(path) && statSync(path).isFile()) return [path]
  const names = existsSync(path)
    ? readdirSync(path, { recursive: true }).filter((name) => name.endsWith('.test.js'))
    : []
  if (names.length > 0) return names.sort().map((name) => join(path, name))
  console.error(`There are no tests at ${path}. Name test files or folders, as in: npm test -- test/access`)
  process.exit(1)
}

function setting(name) {
  return Number(new RegExp(`^${name}: (\\d+)`, 'm').exec(readFileSync(join(ROOT, '.taprc'), 'utf8'))[1])
}
