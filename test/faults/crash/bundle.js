import { dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { build } from 'rolldown'
import { scratchFolder } from '../../support/folders.js'
import { MAIN } from '../../support/server-process.js'

const RUNNER = fileURLToPath(new URL('run-bundle.cjs', import.meta.url))
/**
 * A process that lives for a second never earns back what the optimizing compiler costs. The server sets the last flag
 * itself, and V8 takes a code cache only if the flags are those that it was made with.
 */
const V8_FLAGS = ['--no-opt', '--min-semi-space-size=16', '--heap-growing-percent=100']
/** These load a binary from their own folder. */
const NATIVE = ['lmdb', 'koffi', '@node-rs/argon2']
/** `serve` never loads these. */
const OTHER_PROGRAMS = /\/(demo\/demo|agent\/agent|all-commands)\.js$/

/** Each module still finds the files beside it. Only a script has a code cache, and a script cannot await at its top. */
function asPartOfScript(code, file) {
  const placed = code
    // The bundler would move this `await` into a function that is not async.
    .replaceAll('import(await ', 'require(await ')
    .replaceAll('import.meta.url', JSON.stringify(pathToFileURL(file)))
    .replace(/(?<!(const|let|var) )\b__dirname\b/g, JSON.stringify(dirname(file)))
  if (file === MAIN)
    return placed.replace(/^#!.*/, '').replace(/^const program .*/ms, (rest) => `;(async () => {${rest}\n})()`)
  return placed === code ? null : placed
}

/**
 * Joins the compiled server and its packages into one file, and resolves with the launch options that run it. Most of
 * an ordinary start goes into finding and compiling modules, which a kill does not test.
 */
export async function bundleServer() {
  const file = join(scratchFolder(), 'server.cjs')
  await build({
    input: MAIN,
    platform: 'node',
    external: [...NATIVE, OTHER_PROGRAMS],
    treeshake: false,
    logLevel: 'silent',
    plugins: [{ name: 'as-part-of-script', transform: asPartOfScript }],
    output: { file, format: 'cjs', codeSplitting: false, dynamicImportInCjs: false, comments: false },
  })
  return { main: RUNNER, nodeArgs: V8_FLAGS, env: { BUNDLE: file } }
}
