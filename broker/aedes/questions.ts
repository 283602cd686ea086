import type { Subscription as AedesSubscription, AuthenticateError, Client } from 'aedes'
import { messageOf } from '../../common/errors.js'
import { filterFault } from '../../common/topics.js'
import { verdictOfLogin } from '../connections/farewells.js'
import type { AskPlugin } from '../connections/handshake.js'
import { lower } from '../delivery/envelope.js'
import type { Principal } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'
import type { Connect } from '../wire/connect-packet.js'
import { Reason, reasonCodeOf, returnCodeOf } from '../wire/reason-codes.js'
import { HookRefusal, type Hooks } from './hooks.js'
import { afterPreConnect, connectPacketOf } from './packets.js'

/* Asks plugins' hooks about a login or a subscription. A refusal that ends the connection is thrown. */

/** What Signalbox adds to Aedes's client. */
interface SignalboxClient extends Client {
  /** The device or user, if the login is one that Signalbox knows. */
  principal?: Principal | undefined
  /** `authenticate` sets this to let in a name that Signalbox does not know. */
  role?: unknown
}

export async function askAboutConnect(hooks: Hooks, client: Client, connect: Connect): Promise<Connect> {
  const { preConnect } = hooks.assigned
  if (!preConnect) return connect
  const packet = connectPacketOf(connect)
  const { error, value } = await hooks.call<boolean>('preConnect', (done) => preConnect(client, packet, done))
  if (value !== true) throw new HookRefusal('preConnect', error ?? new Error('connection refused'))
  return afterPreConnect(connect, packet)
}

export async function askAboutLogin(
  hooks: Hooks,
  client: SignalboxClient,
  { username, password }: Connect,
  principal: Principal | undefined,
): ReturnType<AskPlugin> {
  client.principal = principal && { ...principal }
  const { error, value } = await hooks.call<boolean | null>('authenticate', (done) =>
    hooks.assigned.authenticate?.(client, username, password, done),
  )
  if (value && typeof client.id === 'string' && client.id !== '') return { role: client.role, clientId: client.id }
  const returnCode = (error as AuthenticateError | undefined)?.returnCode as number
  const code = (returnCode >= 2 && reasonCodeOf(returnCode)) || Reason.notAuthorized
  throw new HookRefusal('authenticate', error ?? new Error('not authorized'), code)
}

/** A refused login's error, as Aedes's events show it. */
export function authenticateErrorOf(error: unknown): AuthenticateError {
  const shown = error instanceof HookRefusal ? error.cause : new Error(messageOf(error))
  const returnCode = returnCodeOf(verdictOfLogin(error).code)
  return Object.assign(new Error(shown.message), shown, { returnCode }) as AuthenticateError
}

/** The hook may refuse, change the filter or lower the QoS. */
export async function askAboutFilter(
  hooks: Hooks,
  client: Client,
  { filter, qos, noLocal, retainAsPublished }: Subscription,
): Promise<Pick<Subscription, 'filter' | 'qos'> | undefined> {
  const asked = { topic: filter, qos, ...(client.version === 5 && { nl: !!noLocal, rap: !!retainAsPublished }) }
  const { error, value } = await hooks.call<AedesSubscription | null>('authorizeSubscribe', (done) =>
    hooks.assigned.authorizeSubscribe?.(client, asked, done),
  )
  if (error) throw new HookRefusal('authorizeSubscribe', error)
  if (typeof value?.topic !== 'string' || filterFault(value.topic) || ![0, 1, 2].includes(value.qos)) return undefined
  return { filter: value.topic, qos: lower(value.qos, qos) }
}
