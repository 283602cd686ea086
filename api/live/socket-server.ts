import { createServer } from 'node:http'
import { Server, type Socket } from 'socket.io'
import type { Actor } from '../../access/actors.js'
import { ANONYMOUS } from '../../access/audit.js'
import type { Proof } from '../../access/logins.js'
import { clientAddress } from '../../common/addresses.js'
import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { confirmAuthority } from '../../runtime/nodes.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Services } from '../api.js'
import { refuseToken } from '../authentication.js'
import { refusalOf } from '../errors.js'
import { LiveChanges } from './live-changes.js'
import { serveCommands } from './socket-commands.js'

/** Socket.IO. It listens on nothing itself: both HTTP servers hand its engine their requests. */
export function createSocketServer(services: Services): Server {
  const { runtime, logins, actors, gate, audit, workspace } = services
  const proofs = new Map<Socket, Proof>()
  const changes = new LiveChanges(services)
  const io = new Server(createServer(), {
    serveClient: false,
    maxHttpBufferSize: runtime.limits.maxRequestBytes,
    connectTimeout: runtime.limits.loginTimeoutSeconds * SECOND,
    // The token is in the handshake and never in a cookie, so another origin gains nothing by being allowed.
    cors: { origin: true },
  })

  async function admit({ handshake: { auth }, request }: Socket): Promise<Proof> {
    await confirmAuthority(runtime.nodes)
    const token = typeof auth.token === 'string' ? auth.token : ''
    const proof = logins.prove(token) ?? (await refuseToken(services, clientAddress(request)))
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
        const details = { address: clientAddress(socket.request) }
        void audit.refused({ actor: ANONYMOUS, action: 'socket.login', target: 'workspace', details }, refusal)
        next(Object.assign(new Error(refusal.message), { data: refusal.toJSON() }))
      },
    )
  })

  io.on('connection', (socket) => {
    const proof: Proof = socket.data
    const currentActor = (): Actor | undefined => (proof.isValid() ? actors.named(proof.name) : undefined)
    proofs.set(socket, proof)
    socket.on('disconnect', () => proofs.delete(socket))
    serveCommands(socket, currentActor, services)
    socket.on('watch', (...args: unknown[]) => {
      const callback = args.at(-1)
      changes.add(socket, currentActor)
      if (typeof callback === 'function') callback()
    })
    closeIfNotReading(socket, runtime)
  })

  gate.changed.listen((name) => {
    for (const [socket, proof] of proofs) if (proof.name === name && !proof.isValid()) socket.disconnect(true)
  })
  return io
}

/** Packets pile up between two flushes for as long as the client does not take the last. */
function closeIfNotReading({ conn }: Socket, { limits, drops }: Runtime): void {
  let unsent = 0
  conn.on('flush', () => {
    unsent = 0
  })
  conn.on('packetCreate', ({ data = '' }) => {
    unsent += data.length
    if (unsent <= limits.maxUnsentBytes) return
    drops.record('slow_reader', {}, 'Closed a Socket.IO connection that reads too slowly (SIGNALBOX_MAX_UNSENT_BYTES)')
    conn.close(true)
  })
}
