import { build } from './lib/compile.js'

await build()
