import { printable } from '../common/text.js'
import type { Board } from './board/board.js'
import { onOrOff, Pins } from './board/pins.js'
import { Commands } from './commands/commands.js'
import { Journal } from './commands/journal.js'
import { operationsOf } from './commands/operations.js'
import { readLogin, readSigningKey } from './config/credentials.js'
import type { AgentConfig } from './config/options.js'
import { DesiredState } from './desired-state.js'
import { Display } from './display/display.js'
import { Link } from './link.js'
import { openBoard } from './linux/open-board.js'
import { NeoDevice } from './neo-device.js'
import { type Runtime, systemTimers, type Timers } from './runtime.js'
import { Shadow } from './shadow.js'
import { SimulatedBoard } from './simulator/simulated-board.js'
import { Terminal } from './simulator/terminal.js'
import { StateFolder } from './state-folder.js'

export interface AgentOptions extends AgentConfig {
  /** Takes the log and the drawing. Standard output unless given. */
  screen?: NodeJS.WriteStream
  /** Read only while there is a drawing. Standard input unless given. */
  keyboard?: NodeJS.ReadStream
  clock?: Timers
}

export interface Agent {
  /** Resolves when it first listens for commands. */
  ready: Promise<void>
  /** Resolves if the hardware fails while it runs. It should then be stopped. */
  failed: Promise<Error>
  /** Prints a line above the drawing, which would overwrite one that was printed in any other way. */
  print(line: string): void
  stop(): Promise<void>
}

/** Resolves once the board is open, without waiting for the server. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  const { id, screen = process.stdout, clock = systemTimers } = options
  const login = readLogin(options)
  const signingKey = options.signingKey ? readSigningKey(options.signingKey) : undefined
  const board: Board = options.simulate ? new SimulatedBoard(options) : await openBoard(options)
  const terminal =
    board instanceof SimulatedBoard && screen.isTTY && process.env.TERM !== 'dumb'
      ? new Terminal(board, screen, options.keyboard ?? process.stdin)
      : undefined
  const print = (line: string): void => void (terminal ? terminal.print(line) : screen.write(`${line}\n`))
  const log = (line: string): void => print(printable(line))
  const runtime: Runtime = { clock, log }

  const pins = new Pins(board.lines, runtime)
  const display = board.matrix && new Display(board.matrix, clock, id)
  const folder = new StateFolder(options.stateDir ?? 'agent-state', id)
  const journal = new Journal(folder)
  const desiredState = signingKey ? undefined : new DesiredState({ pins, display, folder, log })
  const operations = operationsOf({ pins, display, log })
  const commands = new Commands({ deviceId: id, signingKey, journal, operations, log })
  const link = new Link(login, runtime)
  const shadow = new Shadow({ id, runtime, link, pins, display, desiredState })
  const device = new NeoDevice({ id, link, shadow, commands, operations, log })

  const changed = (line: string): void => {
    if (!terminal) log(line)
    shadow.report()
  }
  pins.changed.listen((name, value) => changed(`${name} is ${onOrOff(value)}`))
  display?.changed.listen(() => changed(display.summary))
  const ready = new Promise<void>((resolve) => device.listening.listen(resolve))
  const failed = new Promise<Error>((resolve) => {
    pins.failed.listen(resolve)
    display?.failed.listen(resolve)
  })

  const makeSafe = (): void => {
    pins.makeSafe()
    display?.darken()
    terminal?.stop()
  }
  const shutDown = async (): Promise<void> => {
    process.off('exit', makeSafe)
    makeSafe()
    await Promise.all([link.stop(), board.lines.close()])
    shadow.disconnect()
    board.matrix?.close()
  }
  // An uncaught exception passes through here too.
  process.on('exit', makeSafe)
  try {
    journal.open()
    desiredState?.open()
    pins.start()
    terminal?.start()
    device.start()
  } catch (error) {
    await shutDown()
    throw error
  }
  let stopped: Promise<void> | undefined
  return { ready, failed, print, stop: () => (stopped ??= shutDown()) }
}
