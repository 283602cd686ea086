import type { Command } from 'commander'
import { SetupError } from '../../common/errors.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report } from '../client/output.js'
import { isAgreed } from '../client/question.js'

export function addServerKey(program: Command): void {
  const serverKey = program.command('server-key').description('Replace a TLS key that has leaked')
  clientCommand(serverKey, 'replace', 'Give the server new keys, on every node', 'server-key replace --new-ca')
    .option(
      '--new-ca',
      'Replace the CA too. Only that stops a thief from posing as the server to devices that have ca.pem',
    )
    .option('--yes', 'Do not ask')
    .action(async (options: ClientOptions & { newCa?: boolean; yes?: boolean }) => {
      const { newCa = false, yes } = options
      const client = connect(options)
      const who = newCa ? "has ca.pem or pins the server's key" : "pins the server's key"
      if (!yes && !(await isAgreed(`Each device that ${who} cannot connect again until it is changed. Go on?`)))
        throw new SetupError('Nothing was changed. To go on, answer "y" or give --yes')
      const made = await client.call<{ pins: { ec: string; rsa: string }; caPem: string }>('POST', '/server-key', {
        newCa,
      })
      report(options, made, () => [
        'The server has new keys. Open connections stay. A device that pins a key needs its new SHA-256:',
        `  P-256  ${made.pins.ec}`,
        `  RSA    ${made.pins.rsa}`,
        ...(newCa
          ? [
              "Give every device the new ca.pem. Devices' own certificates and tokens still work.",
              ...made.caPem.trim().split('\n'),
            ]
          : [
              'A device that has ca.pem needs no change, but accepts the old key until its certificate expires. --new-ca ends that.',
            ]),
        'Earlier backups hold the old keys, and a restore brings those back. Make a new backup.',
      ])
    })
}
