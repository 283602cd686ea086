import { createServer } from 'node:http'
import { Server, type Socket } from 'socket.io'
import type { Actor } from '../../access/actors.js'
import type { Proof } from '../../access/logins.js'
import { plainAddress } from '../../common/addresses.js'
import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { Services } from '../api.js'
import { refuseToken } from '../authentication.js'
import { refusalOf } from '../errors.js'
import { serveCommands } from './socket-commands.js'

/** Socket.IO. It listens on nothing itself: both HTTP servers hand its engine their requests. */
export function createSocketServer(services: Services): Server {
  const { runtime, logins, actors, gate, workspace } = services
  const proofs = new Map<Socket, Proof>()
  const io = new Server(createServer(), {
    serveClient: false,
    maxHttpBufferSize: runtime.limits.maxRequestBytes,
    connectTimeout: runtime.limits.loginTimeoutSeconds * SECOND,
    // The token is in the handshake and never in a cookie, so another origin gains nothing by being allowed.
    cors: { origin: true },
  })

  async function admit({ handshake: { auth, address } }: Socket): Promise<Proof> {
    const token = typeof auth.token === 'string' ? auth.token : ''
    const proof = logins.prove(token) ?? (await refuseToken(services, plainAddress(address)))
    if ((auth.workspace ?? workspace) === workspace) return proof
    throw new Refusal('not_found', `This server's workspace is ${quote(workspace)}, not ${quote(auth.workspace)}`)
  }

  io.use((socket, next) => {
    admit(socket).then(
      (proof) => {
        socket.data = proof
        next()
      },
      (error) => {
        const refusal = refusalOf(error, runtime)
        next(Object.assign(new Error(refusal.message), { data: refusal.toJSON() }))
      },
    )
  })

  io.on('connection', (socket) => {
    const proof: Proof = socket.data
    const currentActor = (): Actor => {
      const actor = proof.isValid() && actors.named(proof.name)
      if (!actor) throw new Refusal('unauthorized', 'The token has been withdrawn')
      return actor
    }
    proofs.set(socket, proof)
    socket.on('disconnect', () => proofs.delete(socket))
    serveCommands(socket, currentActor, services)
  })

  gate.changed.listen((name) => {
    for (const [socket, proof] of proofs) if (proof.name === name && !proof.isValid()) socket.disconnect(true)
  })
  return io
}
