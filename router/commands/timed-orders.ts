import type { Actor } from '../../access/actors.js'
import { type Rule, ruleFor } from '../../access/permissions.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson, type JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { type Prepared, SET } from '../described/orders.js'
import type { OptionsInput } from './options.js'

/* What `for` and `then` mean, and what a role may ask with them. */

/** A command's type and payload as its device takes them. */
export interface Meant {
  type: string
  payload: JsonObject
  prepared?: Prepared | undefined
}

/** `then`, or else the opposite of a `set` of switches. */
export function followUpOf({ type, prepared }: Meant, { then }: OptionsInput): { type: string; payload: JsonObject } {
  if (then) return { type: then.type ?? type, payload: then.payload ?? {} }
  if (prepared?.opposite) return { type, payload: prepared.opposite }
  const message = '"for" needs "then", the command that ends it. Only a set of switches has an opposite of its own'
  throw new Refusal('invalid_request', message, { field: 'options.then' })
}

/** Whether the rule would be void if its holder could do away with the follow-up. */
export function bindsFollowUp({ requireFor, requireApproval, maxValue }: Rule): boolean {
  return requireFor === true || requireApproval === true || maxValue?.for !== undefined
}

/** What can be told of a schedule's or reaction's command before its device, or its filled-in payload, is known. */
export function checkPlannedDuration(actor: Actor, rule: Rule, type: string, options: OptionsInput = {}): void {
  if (options.for !== undefined && type !== SET) followUpOf({ type, payload: {} }, options)
  checkSeconds(actor, rule, type, options.for, type === SET)
}

/** Holds a command, and its follow-up if it is timed, to what the actor's rules say of time. */
export function checkDuration(actor: Actor, rule: Rule, first: Meant, seconds?: number, followUp?: Meant): void {
  checkSeconds(actor, rule, first.type, seconds, onlySwitchesOff(first))
  if (!followUp) return
  if (followUp.type === first.type) {
    if (rule.requireFor && !undoes(followUp, first))
      refuse(actor, first.type, 'options.then', 'must give a follow-up that ends what the command begins')
  } else if (actor.role && ruleFor(actor.role.permissions, followUp.type)?.requireFor && !onlySwitchesOff(followUp)) {
    refuse(actor, followUp.type, 'options.then', 'must give "for", so it cannot be a follow-up')
  }
}

export function checkSeconds(
  actor: Actor,
  rule: Rule,
  type: string,
  seconds: number | undefined,
  isOff: boolean,
): void {
  const most = rule.maxValue?.for
  if (most !== undefined && (seconds ?? 0) > most)
    refuse(actor, type, 'options.for', `may give "for" only up to ${most} seconds`)
  if (rule.requireFor && seconds === undefined && !isOff)
    refuse(actor, type, 'options.for', `must give "for", in seconds${most === undefined ? '' : `, up to ${most}`}`)
}

function refuse({ name }: Actor, type: string, field: string, cause: string): never {
  throw new Refusal('forbidden', `In ${quote(type)} commands, ${name} ${cause}`, { field })
}

/** Whoever may switch something on for a while may switch it off for good. */
function onlySwitchesOff({ payload, prepared }: Meant): boolean {
  return prepared?.controls !== undefined && Object.values(payload).every((value) => value === false)
}

function undoes({ payload, prepared }: Meant, first: Meant): boolean {
  if (!prepared?.controls) return !isSameJson(payload, first.payload)
  const isUndone = ([name, value]: [string, unknown]): boolean => ![undefined, value].includes(payload[name])
  return Object.entries(first.payload).every(isUndone) && !Object.values(payload).includes(true)
}
