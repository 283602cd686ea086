import { DAY, MINUTE, SECOND } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import { Table } from '../runtime/table.js'
import type { Panels } from './panels.js'
import type { PasswordChecks } from './password-checks.js'
import type { Principals, User } from './principals.js'
import { hashToken, newToken, sameHash } from './secrets.js'
import type { LoginThrottle } from './throttle.js'

const ACCESS_MS = 15 * MINUTE
const REFRESH_MS = 30 * DAY
const PANEL_MS = DAY
const EXPIRY = 'login-expiry'

/** A refresh token, or an access token made from one, under its hash. */
interface Ticket {
  hash: string
  user: string
  /** The user's credentials at the login. Changing either voids the ticket. */
  stamp: string
  expiresAt: number
  /** For an access token, the hash of its refresh token. */
  parent?: string
  /** The panel that it was made for, and where that was then. */
  panel?: { panelId: string; origin: string }
}

/** A user who has shown a good token. */
export interface Proof {
  name: string
  isForPanel?: boolean
  /** Whether the token is still good. A connection outlives an access token's expiry, but not its login. */
  isValid(): boolean
}

export interface Tokens {
  accessToken: string
  refreshToken: string
  expiresIn: number
}

interface Parts {
  runtime: Runtime
  principals: Principals
  throttle: LoginThrottle
  panels: Panels
  passwords: PasswordChecks
}

function stampOf(user: User): string {
  return hashToken(`${user.uid} ${user.tokenHash} ${user.passwordHash}`)
}

/** Logins by password, their short-lived tokens, and the check of any token that a user shows. */
export class Logins {
  readonly tickets: Table<Ticket>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.tickets = new Table(parts.runtime, 'login')
  }

  async start(): Promise<void> {
    const { due, store } = this.#parts.runtime
    due.handlers.set(EXPIRY, async (entry) => {
      await this.#revoke(entry.id)
      await store.commit(due.remove(new Change(), entry))
    })
    await this.tickets.start()
    // Revoking them is what closes the connections that a removed or moved panel has open.
    this.#parts.panels.table.changed.listen(() => {
      for (const { panel, hash } of this.tickets.all())
        if (panel && !this.#live(hash)) this.#revoke(hash).catch(() => {})
    })
  }

  /** Checks a user's own token or an access token, for HTTP and Socket.IO. */
  prove(token: string | Buffer): Proof | undefined {
    const proof = this.proveForMqtt(token)
    if (!proof) return undefined
    const isOpen = (): boolean => !this.#parts.principals.user(proof.name)?.mqttOnly
    return isOpen() ? { ...proof, isValid: () => proof.isValid() && isOpen() } : undefined
  }

  proveForMqtt(token: string | Buffer): Proof | undefined {
    const { principals } = this.#parts
    const hash = hashToken(token)
    const user = principals.userWithToken(hash)
    if (user) return { name: user.name, isValid: () => principals.userWithToken(hash)?.uid === user.uid }
    const parent = this.#live(hash)?.parent
    const login = parent === undefined ? undefined : this.#live(parent)
    return (
      login && {
        name: login.user,
        isForPanel: login.panel !== undefined,
        isValid: () => this.#live(login.hash) !== undefined,
      }
    )
  }

  async logIn(name: string, password: string, address: string): Promise<Tokens> {
    const { principals, throttle, passwords } = this.#parts
    const user = await throttle.attempt(address, name, async () => {
      const found = principals.user(name)
      if (found && sameHash(found.tokenHash, hashToken(password.trim()))) return found
      // An unknown name takes as long as a wrong password.
      return (await passwords.isRight(found, Buffer.from(password), address)) ? found : undefined
    })
    if (!user) throw new Refusal('unauthorized', 'Wrong name or password')
    if (user.mqttOnly) throw new Refusal('forbidden', `${name} may log in over MQTT only. An admin can change that`)
    return this.refresh(await this.#issue({ user: user.name, stamp: stampOf(user) }, REFRESH_MS))
  }

  async refresh(refreshToken: string): Promise<Tokens> {
    const login = this.#live(hashToken(refreshToken))
    if (!login || login.parent)
      throw new Refusal('unauthorized', 'The refresh token is unknown or has expired. Log in again')
    const accessToken = await this.#issue({ ...login, parent: login.hash }, ACCESS_MS)
    return { accessToken, refreshToken, expiresIn: ACCESS_MS / SECOND }
  }

  /** A refresh token with the user's rights, less those of an admin. */
  issueForPanel(token: string, id: string): Promise<string> {
    const { principals, panels } = this.#parts
    const proof = this.prove(token)
    const user = proof && !proof.isForPanel && principals.user(proof.name)
    if (!user) throw new Refusal('forbidden', "A panel's token cannot be traded for another panel's")
    const { panelId, origin } = panels.get(id)
    return this.#issue({ user: user.name, stamp: stampOf(user), panel: { panelId, origin } }, PANEL_MS)
  }

  /** Ends the login that a token belongs to, and with a user's own login, the tokens of all their panels. */
  async logOut(token: string): Promise<void> {
    const ticket = this.tickets.get(hashToken(token))
    const user = ticket?.panel ? undefined : (ticket?.user ?? this.prove(token)?.name)
    const ofPanels = this.tickets.all().filter((each) => each.panel && each.user === user)
    await Promise.all(
      [...ofPanels, ...(ticket ? [ticket] : [])].map(({ parent, hash }) => this.#revoke(parent ?? hash)),
    )
  }

  #live(hash: string): Ticket | undefined {
    const { principals, runtime, panels } = this.#parts
    const ticket = this.tickets.get(hash)
    if (ticket?.panel && panels.table.get(ticket.panel.panelId)?.origin !== ticket.panel.origin) return undefined
    const user = ticket && principals.user(ticket.user)
    return user && ticket.stamp === stampOf(user) && runtime.clock.now() < ticket.expiresAt ? ticket : undefined
  }

  async #issue(fields: Omit<Ticket, 'hash' | 'expiresAt'>, lifetime: number): Promise<string> {
    const { clock, due } = this.#parts.runtime
    const token = newToken()
    const ticket = { ...fields, hash: hashToken(token), expiresAt: clock.now() + lifetime }
    await this.tickets.update(ticket.hash, (_, change) => {
      // Whoever is to make room must get in first.
      change.mayUseReserve = true
      due.add(change, { at: ticket.expiresAt, kind: EXPIRY, id: ticket.hash })
      return ticket
    })
    return token
  }

  async #revoke(hash: string): Promise<void> {
    if (this.tickets.get(hash)) await this.tickets.update(hash, () => undefined)
  }
}
