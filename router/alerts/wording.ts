import type { Principals } from '../../access/principals.js'
import { messageOf } from '../../common/errors.js'
import { type Json, own } from '../../common/json.js'
import { printable, shorten } from '../../common/text.js'
import { durationInWords, isoTime, localTime } from '../../common/time.js'
import type { Runtime } from '../../runtime/runtime.js'
import { evaluate, valueAt } from '../conditions.js'
import type { DescribedDevices } from '../described/described-devices.js'
import type { DeviceState } from '../devices/device-state.js'
import { numberIn } from '../readings/values.js'
import { renderText } from '../templates/liquid.js'
import { deviceInScope, withoutMentions } from '../templates/templates.js'
import type { Finding } from '../watches/watch.js'
import type { Alert } from './alert.js'
import { conditionOf, type Rule } from './rule.js'

export const LONGEST_MESSAGE = 1000
const LONGEST_VALUE = 100
const LIMITS = { '>': 'above', '>=': 'at or above', '<': 'below', '<=': 'at or below', '!=': 'not', '==': '' } as const

interface Parts {
  runtime: Runtime
  principals: Principals
  described: DescribedDevices
  state: DeviceState
  zone: string
}

interface Occasion {
  deviceId?: string | undefined
  since: number
  value?: Json | undefined
  /** Only for a repeat, which gives the value as it is by then. */
  alertId?: string
}

/** Says what is wrong, in words that a person can act on. */
export class Wording {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async ofRule(rule: Rule, occasion: Occasion): Promise<{ message: string }> {
    const { runtime, principals, zone } = this.#parts
    const { deviceId = '', since, alertId } = occasion
    const condition = conditionOf(rule)
    const state = rule.message || (alertId && condition) ? await this.#parts.state.of(deviceId) : {}
    const value = alertId && condition ? valueAt(state, condition.field) : occasion.value
    const standard = this.#standard(rule, deviceId, since, value)
    if (!rule.message) return { message: standard }
    const device = principals.device(deviceId)
    const alert = { ruleId: rule.ruleId, code: 'rule', title: rule.name, deviceId, value, since: isoTime(since) }
    const scope = {
      ...{ device: device && deviceInScope(device), state, payload: state, firedAt: isoTime(runtime.clock.now()) },
      alert: { ...alert, status: 'firing', message: standard },
    }
    try {
      const text = renderText(rule.message, scope, { zone, escape: asPartOfALine }, 'message').trim()
      return { message: shorten(text, LONGEST_MESSAGE) || standard }
    } catch (error) {
      return { message: `${standard} (${messageOf(error)})` }
    }
  }

  ofRecovery(rule: Rule, { deviceId, value }: Finding): string {
    const { field, offline, silent } = rule.when
    const name = this.#nameOf(deviceId)
    if (offline) return `${name} is online again`
    if (silent) return `${name} is reporting${field === undefined ? '' : ` ${printable(field)}`} again`
    const now = value === undefined ? 'is no longer reported' : `is now ${this.#shown(deviceId, field, value)}`
    return `${name}: ${printable(field ?? '')} ${now}`
  }

  /** For the channels, which may have heard much else since it fired. */
  ofEnd({ rule, resolution, resolvedBy, resolvedAt = 0, since, message, deviceId = '' }: Alert): string {
    const isSelfContained = rule && !resolvedBy && resolution?.startsWith(this.#nameOf(deviceId))
    return isSelfContained
      ? `${resolution}, after ${durationInWords(resolvedAt - since)}`
      : `${resolution}. It was: ${message}`
  }

  #standard(rule: Rule, deviceId: string, since: number, value: Json | undefined): string {
    const { field = '', offline } = rule.when
    const [name, time] = [this.#nameOf(deviceId), localTime(since, this.#parts.zone)]
    const condition = conditionOf(rule)
    if (offline) return `${name} has been offline since ${time}`
    if (!condition) return `${name} has sent no ${printable(field) || 'reading'} since ${time}`
    const { operator } = condition
    const reading = `${name}: ${printable(field)} is ${value === undefined ? 'unknown' : this.#shown(deviceId, field, value)}`
    const limit = `${LIMITS[operator]} ${this.#shown(deviceId, field, condition.value)}`.trim()
    // On its way to `clearWhen`.
    if (value === undefined || !evaluate({ ...condition, field: 'value' }, { value }))
      return `${reading}, and is not yet back to normal. It was ${limit} from ${time}`
    return operator === '==' ? `${reading} since ${time}` : `${reading}, ${limit} since ${time}`
  }

  #nameOf(deviceId: string): string {
    return printable(this.#parts.principals.device(deviceId)?.label || deviceId)
  }

  #shown(deviceId: string, field = '', value: Json): string {
    const { readings = {}, controls = {} } = this.#parts.described.get(deviceId) ?? {}
    const unit = numberIn(value) === undefined ? undefined : (own(readings, field) ?? own(controls, field))?.unit
    const text = typeof value === 'string' ? value : JSON.stringify(value)
    return asPartOfALine(shorten(unit ? `${text} ${unit}` : text, LONGEST_VALUE))
  }
}

function asPartOfALine(text: string): string {
  return withoutMentions(printable(text))
}
