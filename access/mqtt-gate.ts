import type { Admission, Gate, LoginAttempt, Principal, TopicRights } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { Signal } from '../common/signal.js'
import { quote } from '../common/text.js'
import { withoutSdkQuery } from '../common/usernames.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Actors } from './actors.js'
import { ANONYMOUS, type Audit } from './audit.js'
import { fingerprintOf } from './certificates/fingerprint.js'
import type { Logins } from './logins.js'
import type { PasswordChecks } from './password-checks.js'
import type { Principals } from './principals.js'
import type { Roles } from './roles.js'
import { hashToken, sameHash } from './secrets.js'
import type { LoginThrottle } from './throttle.js'
import { GrantedTopics } from './topic-rights.js'
import { isServersName } from './user-names.js'

interface Parts {
  runtime: Runtime
  principals: Principals
  actors: Actors
  roles: Roles
  audit: Audit
  logins: Logins
  throttle: LoginThrottle
  passwords: PasswordChecks
  anonymousRole: string | undefined
}

/** A bridge keeps to its own topics, and like any client cannot publish what only the server may. */
const BRIDGE_RIGHTS = new GrantedTopics([{ publish: true, subscribe: true }])

/** A way of logging in that a platform adds. */
export interface LoginKind {
  /** Gives `undefined` for an attempt of another kind, and throws a refusal for a bad one of its own. */
  admit(attempt: LoginAttempt): Admission | undefined | Promise<Admission | undefined>
  /** For the guests that it lets in, whose names are in parentheses so that nobody else can have them. */
  rightsOf?(guestName: string): TopicRights | undefined
}

type Vouch = () => Promise<unknown>

/** The name of a guest that gives none. */
const NAMELESS = '(guest)'

/** Decides who gets in over MQTT, and with what rights. */
export class MqttGate implements Gate {
  readonly changed = new Signal<[string]>()
  readonly guestsChanged: Gate['guestsChanged'] = new Signal()
  /** Fires for each refused publish or subscription, with its description. */
  readonly refusals = new Signal<[Principal, string]>()
  readonly #parts: Parts
  readonly #kinds: LoginKind[] = []

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, principals, logins, roles, anonymousRole } = this.#parts
    if (anonymousRole) {
      const effect = roles.find(anonymousRole) ? 'get its topics' : 'are refused until that role exists'
      runtime.log.warn(
        {},
        `SIGNALBOX_ANONYMOUS_ROLE is ${anonymousRole}: anonymous MQTT clients, with no login, ${effect}`,
      )
    }
    roles.changed.listen((role) => {
      for (const row of principals.all()) if (row.kind === 'user' && row.role === role) this.changed.emit(row.name)
      this.guestsChanged.emit({ role })
      // Their stored sessions may name the role of an earlier setting.
      if (role === anonymousRole) this.guestsChanged.emit({ name: ANONYMOUS })
    })
    principals.changed.listen((row, old) => {
      if (old) this.changed.emit(old.name)
      else if (row) this.guestsChanged.emit({ name: row.name })
    })
    logins.tickets.changed.listen((ticket, old) => !ticket && old && this.changed.emit(old.user))
  }

  /** These are asked before the gate's own. */
  addKind(kind: LoginKind): void {
    this.#kinds.push(kind)
  }

  async admit(attempt: LoginAttempt, vouch?: Vouch): Promise<Admission> {
    for (const kind of this.#kinds) {
      const answer = kind.admit(attempt)
      const admission = answer && (await answer)
      if (admission) return admission
    }
    const { username: given = '' } = attempt
    const username = this.#parts.principals.get(given) ? given : withoutSdkQuery(given)
    const named = username === given ? attempt : { ...attempt, username }
    const atOnce = this.#byCertificate(named) ?? this.#asAnonymous(named) ?? this.#asUnthrottledDevice(named)
    return atOnce ?? this.#byToken(named, given, vouch)
  }

  checkClientId(principal: Principal, clientId: string): void {
    const device = this.#parts.principals.device(clientId)
    // A described device mostly shares a login, and often has its id as its client id.
    if (device && !device.described && !this.ownsClientId(principal, clientId)) {
      throw new Refusal('forbidden', `The client id ${quote(clientId)} belongs to the device of that id`)
    }
  }

  rightsOf({ kind, name, guestRole = '' }: Principal, clientId: string): TopicRights | undefined {
    const { actors, roles, anonymousRole = '' } = this.#parts
    if (kind === 'bridge') return BRIDGE_RIGHTS
    const actor = actors.named(name)
    if (kind !== 'guest')
      return actor?.kind === kind ? (actor.role?.topics.ofClient(name, clientId) ?? actor.rights) : undefined
    for (const added of this.#kinds) {
      const rights = added.rightsOf?.(name)
      if (rights) return rights
    }
    const role = actor ? undefined : roles.find(name === ANONYMOUS ? anonymousRole : guestRole)
    return role?.topics.ofClient(isServersName(name) ? undefined : name, clientId)
  }

  resemblesName(username: string): boolean {
    const name = username.trim().replace(/^d:/, '')
    return [name, name.toLowerCase()].some((each) => this.#parts.principals.get(each))
  }

  ownsClientId({ kind, name }: Principal, clientId: string): boolean {
    return kind === 'device' && name === clientId
  }

  refused(principal: Principal, action: 'publish' | 'subscribe', topic: string): void {
    // A role's filters are shown with %c, as they are written.
    const rights = this.rightsOf(principal, '%c')
    const explanation = rights instanceof GrantedTopics ? `. ${rights.explain(action, topic)}` : ''
    const description = `${principal.name} may not ${action} to ${quote(topic)}${explanation}`
    this.#parts.runtime.drops.record(`${action}_refused`, { [principal.kind]: principal.name }, description)
    void this.#parts.audit.refused(
      { actor: principal.name, action: `mqtt.${action}`, target: topic },
      { code: 'forbidden', message: description },
    )
    this.refusals.emit(principal, description)
  }

  #byCertificate({ certificate }: LoginAttempt): Admission | undefined {
    const { principals } = this.#parts
    const fingerprint = certificate && fingerprintOf(certificate)
    const device = fingerprint && principals.deviceWithCertificate(fingerprint)
    if (!device) return undefined
    const isValid = (): boolean => principals.deviceWithCertificate(fingerprint)?.uid === device.uid
    return { principal: { kind: 'device', name: device.name }, isValid }
  }

  /** A fleet's logins need not stand in the throttle's line. */
  #asUnthrottledDevice({ address, username = '', password, urlToken }: LoginAttempt): Admission | undefined {
    const name = username.replace(/^d:/, '')
    const isClear = password && !urlToken && this.#parts.throttle.isClear(address, name)
    return isClear ? this.#asDevice(name, password) : undefined
  }

  /** A guest keeps the username as `given`, since that is the one which a plugin vouches for. */
  async #byToken(
    { address, username = '', password, urlToken, certificate }: LoginAttempt,
    given: string,
    vouch: Vouch | undefined,
  ): Promise<Admission> {
    const name = username.replace(/^d:/, '')
    let guestRefusal: Error | undefined
    // A token in the URL goes with no name, so made-up names must not each get attempts of their own.
    const admission = await this.#parts.throttle.attempt(address, urlToken ? '' : name, async () => {
      const named = password && (this.#asDevice(name, password) ?? this.#asUser(password, username))
      const known =
        named ??
        (urlToken ? this.#asUser(urlToken) : undefined) ??
        (password && (await this.#byPassword(username, password, address)))
      if (known || !vouch || isServersName(given) || this.#parts.actors.named(given.replace(/^d:/, ''))) return known
      return this.#asGuest(given || NAMELESS, vouch).catch((error) => {
        guestRefusal = error
        return undefined
      })
    })
    if (admission) return admission
    // The name is repeated only if it is one: people put tokens in that field by mistake.
    const secret = this.#parts.principals.user(name)?.passwordHash ? 'password or token' : 'token'
    const who = this.#parts.principals.get(name) ? `Wrong ${secret} for ${name}` : 'Unknown username or token'
    const cause = certificate
      ? `The certificate ${fingerprintOf(certificate)} is not registered; POST it to /devices/<id>/certificate`
      : password || urlToken
        ? who
        : 'No credential: give a username and token, or a client certificate on the mqtts port'
    const refusal = new Refusal('unauthorized', guestRefusal?.message ?? cause, {
      fix: this.#fixFor(name, certificate),
    })
    const actor = this.#parts.principals.get(name)?.name ?? ANONYMOUS
    void this.#parts.audit.refused({ actor, action: 'mqtt.login', target: actor, details: { address } }, refusal)
    throw guestRefusal ?? refusal
  }

  #fixFor(name: string, certificate: Buffer | undefined): string {
    const known = this.#parts.principals.get(name)
    if (certificate) return 'Register this certificate with its device, or give the device a new one'
    if (known) return `Give the client the current token of ${name}, or make a new token for that ${known.kind}`
    return "Add the device if it is new. Its username is the device's id, exactly, and its password is the token"
  }

  /** A credential that fails never falls back to this. */
  #asAnonymous({ username, password, urlToken, certificate }: LoginAttempt): Admission | undefined {
    if (username || password?.length || urlToken || certificate) return undefined
    const principal: Principal = { kind: 'guest', name: ANONYMOUS, guestRole: this.#parts.anonymousRole }
    const isValid = (): boolean => this.rightsOf(principal, '') !== undefined
    return isValid() ? { principal, isValid } : undefined
  }

  async #byPassword(name: string, password: Buffer, address: string): Promise<Admission | undefined> {
    const { principals, passwords } = this.#parts
    const user = principals.user(name)
    if (!user?.passwordHash || !(await passwords.isRight(user, password, address))) return undefined
    const { uid, passwordHash } = user
    const isValid = (): boolean => {
      const now = principals.user(name)
      return now?.uid === uid && now.passwordHash === passwordHash
    }
    return { principal: { kind: 'user', name }, isValid }
  }

  async #asGuest(name: string, vouch: Vouch): Promise<Admission | undefined> {
    const guestRole = await vouch()
    if (guestRole === undefined) return undefined
    if (typeof guestRole !== 'string' || guestRole === 'admin' || !this.#parts.roles.find(guestRole)) {
      const message = `A plugin gave a login the role ${quote(guestRole)}. It must be a role that exists, and not admin`
      throw new Refusal('unauthorized', message)
    }
    const principal: Principal = { kind: 'guest', name, guestRole }
    return { principal, isValid: () => this.rightsOf(principal, '') !== undefined }
  }

  #asDevice(name: string, token: Buffer): Admission | undefined {
    const { principals } = this.#parts
    const device = principals.device(name)
    if (!device || !sameHash(device.tokenHash, hashToken(token, device.uid))) return undefined
    const { tokenHash } = device
    return {
      principal: { kind: 'device', name: device.name },
      isValid: () => principals.device(name)?.tokenHash === tokenHash,
    }
  }

  #asUser(token: Buffer | string, name?: string): Admission | undefined {
    const proof = this.#parts.logins.proveForMqtt(token)
    if (!proof || (name !== undefined && name !== proof.name)) return undefined
    return { principal: { kind: 'user', name: proof.name }, isValid: proof.isValid }
  }
}
