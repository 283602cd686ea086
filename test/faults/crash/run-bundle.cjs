const { existsSync, readFileSync, renameSync, writeFileSync } = require('node:fs')
const { wrap } = require('node:module')
const { Script } = require('node:vm')

const filename = process.env.BUNDLE
const cache = `${filename}.cache`
const cachedData = existsSync(cache) ? readFileSync(cache) : undefined
const script = new Script(wrap(readFileSync(filename).toString()), { filename, cachedData })
if (script.cachedDataRejected) throw new Error('V8 refused the code cache: see V8_FLAGS in bundle.js')

// Asked for after some load, so that the cache has the functions that a round needs.
process.on('SIGUSR2', () => {
  writeFileSync(`${cache}.${process.pid}`, script.createCachedData())
  renameSync(`${cache}.${process.pid}`, cache)
  console.log(JSON.stringify({ level: 'info', msg: 'Saved the code cache' }))
})
script.runInThisContext()(exports, require, module, filename, __dirname)
