#!/usr/bin/env node
import { Command } from 'commander'
import { isRefusal, SetupError } from '../common/errors.js'
import { printable } from '../common/text.js'
import { VERSION } from '../common/version.js'
import { addServe } from './commands/serve.js'

const program = new Command('signalbox').description('An MQTT broker with a command router built in').version(VERSION)
addServe(program)

try {
  await program.parseAsync()
} catch (error) {
  if (!(error instanceof SetupError || isRefusal(error))) throw error
  console.error(`signalbox: ${printable(error.message)}`)
  process.exitCode = 1
}
