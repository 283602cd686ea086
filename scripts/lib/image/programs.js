import { execFileSync } from 'node:child_process'
import { ROOT } from '../run.js'

/** Runs a program in the project's folder and returns what it printed. */
export function output(program, ...args) {
  return execFileSync(program, args, { cwd: ROOT, encoding: 'utf8', stdio: ['ignore', 'pipe', 2] }).trim()
}

/** For a long step, whose progress is shown. */
export function show(program, ...args) {
  execFileSync(program, args, { cwd: ROOT, stdio: ['ignore', 2, 2] })
}
