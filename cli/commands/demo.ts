import type { Command } from 'commander'
import { programName } from '../banner.js'
import { stopSignal } from '../stop-signal.js'

export function addDemo(program: Command): void {
  program
    .command('demo')
    .description('Run a throwaway server on loopback, with simulated devices')
    .option('--http-port <port>', 'The default is 8080, or any free port if that is taken')
    .addHelpText('after', '\nExample:\n  signalbox demo')
    .action(async ({ httpPort }: { httpPort?: string }) => {
      const { stopped } = stopSignal()
      const { startDemo } = await import('../../demo/demo.js')
      const demo = await startDemo({ httpPort, programName: programName(), screen: process.stdout })
      await stopped
      await demo.stop()
    })
}
