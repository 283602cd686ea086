import type { EventEmitter } from 'node:events'
import type { Aedes, AedesOptions } from 'aedes'
import { SECOND } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import { printable, shorten } from '../../common/text.js'
import type { Runtime } from '../../runtime/runtime.js'
import { ProtocolError } from '../wire/packets.js'
import { Reason } from '../wire/reason-codes.js'

type Name = 'preConnect' | 'authenticate' | 'authorizePublish' | 'authorizeSubscribe' | 'authorizeForward' | 'published'
export type HookSet = Required<Pick<AedesOptions, Name>>

/** Signalbox has made its own checks by the time that a hook is asked, so those that nobody has assigned allow all. */
const ALLOW: HookSet = {
  preConnect: (_client, _packet, done) => done(null, true),
  authenticate: (_client, _username, _password, done) => done(null, true),
  authorizePublish: (_client, _packet, done) => done(null),
  authorizeSubscribe: (_client, subscription, done) => done(null, subscription),
  authorizeForward: (_client, packet) => packet,
  published: (_packet, _client, done) => done(null),
}

export interface HookResult<Value> {
  error?: Error
  value?: Value | undefined
}

/** A hook has refused, thrown or not answered. `cause` is the plugin's own error, which Aedes's events show. */
export class HookRefusal extends ProtocolError {
  override readonly cause: Error

  constructor(name: string, cause: Error, code: number = Reason.notAuthorized) {
    super(`a plugin's ${name} refused it: ${printable(shorten(cause.message))}`, code, 'refused_by_plugin')
    this.cause = cause
  }

  /** A plugin's words are for the log. */
  override get told(): string {
    return 'a plugin refused it'
  }
}

/** The hooks that plugins have assigned, and the way to call one that may throw or never answer. */
export class Hooks {
  readonly assigned: Partial<HookSet> = {}
  aedes!: Aedes
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /**
   * Makes each hook of `aedes` a property whose value, when Aedes calls it, first goes through Signalbox's own step.
   * `steps` return false for any other call, such as that of a plugin which chains to the hook that it has replaced.
   */
  install(aedes: Aedes, steps: { [N in Name]?: (hook: HookSet[N], ...args: Parameters<HookSet[N]>) => boolean }): void {
    this.aedes = aedes
    this.shieldEvents(aedes)
    for (const name of Object.keys(ALLOW) as Name[]) {
      const step = steps[name] as ((...args: unknown[]) => boolean) | undefined
      const wrap = (hook: unknown): unknown => {
        if (typeof hook !== 'function') throw new TypeError(`aedes.${name} must be a function`)
        return (...args: unknown[]) => (step?.(hook, ...args) ? undefined : hook.apply(aedes, args))
      }
      const unassigned = wrap(ALLOW[name])
      let current = unassigned
      Object.defineProperty(aedes, name, {
        get: () => current,
        set: (hook) => {
          current = hook === unassigned ? hook : wrap(hook)
          this.assigned[name] = hook === unassigned ? undefined : hook.bind(aedes)
        },
      })
    }
  }

  /** Gives the outcome itself if the plugin answers at once. */
  call<Value>(
    name: string,
    start: (done: (error?: unknown, value?: Value) => void) => unknown,
  ): HookResult<Value> | Promise<HookResult<Value>> {
    const { clock, limits } = this.#runtime
    let outcome: HookResult<Value> | undefined
    let onOutcome: (() => void) | undefined
    const done = (error?: unknown, value?: Value): void => {
      if (outcome) return
      outcome = error ? { error: error instanceof Error ? error : new Error(messageOf(error)) } : { value }
      onOutcome?.()
    }
    const fault = (error: unknown): void => {
      this.reportFault(name, error)
      done(error || new Error(`${name} failed`))
    }
    try {
      const result = start(done)
      if (result instanceof Promise) result.catch(fault)
    } catch (error) {
      fault(error)
    }
    return (
      outcome ??
      new Promise((resolve) => {
        const cancel = clock.after(limits.loginTimeoutSeconds * SECOND, () =>
          fault(new Error('It did not call back within SIGNALBOX_LOGIN_TIMEOUT_SECONDS')),
        )
        onOutcome = () => {
          cancel()
          resolve(outcome as HookResult<Value>)
        }
      })
    )
  }

  /** Runs a plugin's listener or callback, whose fault must not reach the broker. */
  shield<Result>(name: string, run: () => Result): Result | undefined {
    try {
      const result = run()
      if (result instanceof Promise) result.catch((error) => this.reportFault(name, error))
      return result
    } catch (error) {
      this.reportFault(name, error)
      return undefined
    }
  }

  /** Keeps a listener that fails from stopping the broker, or the listeners after it. */
  shieldEvents(emitter: EventEmitter): void {
    emitter.emit = (event, ...args): boolean => {
      if (emitter.listenerCount(event) === 0) return false
      for (const listener of emitter.rawListeners(event)) {
        this.shield(`listener for ${String(event)}`, () => listener.apply(emitter, args))
      }
      return true
    }
  }

  reportFault(name: string, err: unknown): void {
    this.#runtime.drops.record('plugin_fault', { err }, `A plugin's ${name} failed`)
  }
}
