import fs from 'node:fs'
import { register, syncBuiltinESMExports } from 'node:module'

register('./hooks.js', import.meta.url)
// The journal's sync.
fs.fdatasync = (_file, done) => setImmediate(done)
syncBuiltinESMExports()
