import type { AvailabilityTopic, Control, Description, Reading, Scalar } from '../../access/description.js'
import { isRefusal } from '../../common/errors.js'
import { type Json, type JsonObject, setOwn } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { isSame } from '../../router/described/values.js'
import { textOf, unreadable } from '../../router/dialects/dialect.js'
import { listIn, objectIn } from '../announcements.js'
import { type Found, readCommandTemplate, readStateTemplate } from './jinja.js'

/** The keys of the topics and templates of one of an entity's features. */
export interface Keys {
  command: string
  commandTemplate?: string
  /** What that template calls the value. */
  variable?: string
  state: string
  stateTemplate?: string
}

/** Home Assistant makes text of every payload, as Python does. */
function asText(value: Json | undefined): string | undefined {
  if (typeof value === 'boolean') return value ? 'True' : 'False'
  return typeof value === 'number' ? String(value) : textOf(value)
}

/** One entity's configuration, and what has been made of it so far. */
export class Entity {
  readonly name: string
  readonly config: JsonObject
  readonly description: Pick<Description, 'controls' | 'readings' | 'unsupported'> & Partial<Description> = {
    ...{ controls: {}, readings: {}, unsupported: [] },
  }

  constructor(name: string, config: JsonObject) {
    // A command's own `options` would hide a control of that name.
    this.name = name === 'options' ? 'options_' : name
    this.config = config
  }

  has(key: string): boolean {
    return Boolean(this.config[key])
  }

  text(key: string, usual: string): string {
    return asText(this.config[key]) ?? usual
  }

  number(key: string, usual: number): number {
    return Number(this.config[key] ?? usual)
  }

  list(key: string): string[] {
    return listIn(this.config[key]).flatMap((each) => asText(each) ?? [])
  }

  /** Adds the entity's own control or, with a suffix, a further one. If it is not understood, it is named. */
  control(suffix: string, make: () => Control): void {
    const name = this.#nameWith(suffix)
    this.#trying(name, () => setOwn(this.description.controls, name, { ...make(), ...this.#shown(suffix) }))
  }

  reading(make: () => Reading): void {
    this.#trying(this.name, () => setOwn(this.description.readings, this.name, { ...make(), ...this.#shown('') }))
  }

  skip(suffix: string, reason: string): void {
    this.description.unsupported.push({ name: this.#nameWith(suffix), reason })
  }

  command({ command, commandTemplate, variable }: Omit<Keys, 'state'>): Pick<Control, 'commandTopic' | 'payload'> {
    const commandTopic = textOf(this.config[command])
    if (!commandTopic) throw unreadable(`It has no ${command}`)
    const template = commandTemplate && textOf(this.config[commandTemplate])
    if (!template) return { commandTopic }
    const payload = readCommandTemplate(template, variable)
    if (payload === undefined) throw unreadable(`Its ${commandTemplate} is not understood: ${quote(template)}`)
    return { commandTopic, payload }
  }

  /** Where a value is reported, if it is. Only a reading can be scaled, and only what is on or off can be tested. */
  source(
    topicKey: string,
    templateKey: string | undefined,
    allowed?: 'scale' | 'test',
    config = this.config,
  ): (Found & { topic: string }) | undefined {
    const topic = textOf(config[topicKey])
    if (!topic) return undefined
    const template = templateKey && textOf(config[templateKey])
    const found = template ? readStateTemplate(template) : {}
    if (!found || (found.scale !== undefined && allowed !== 'scale') || (found.test && allowed !== 'test'))
      throw unreadable(`Its ${templateKey} is not understood: ${quote(template)}`)
    return { topic, ...found }
  }

  /** A number, choice or text. `ifReported` has the fields that only one with a state may have. */
  wired(keys: Keys, ifReported?: Partial<Control>): Omit<Control, 'type'> {
    const source = this.source(keys.state, keys.stateTemplate)
    const state = source && { stateTopic: source.topic, ...(source.field && { field: source.field }), ...ifReported }
    return { ...this.command(keys), ...state }
  }

  /** `sent` and `reported` are its words for on and for off. */
  switch(keys: Keys, sent: [string, string], reported = sent, ifReported?: Partial<Control>): Control {
    const [on, off] = sent
    const control: Control = { type: 'switch', ...this.command(keys), on, off }
    const source = this.source(keys.state, keys.stateTemplate, 'test')
    if (!source) return control
    const words = wordsOf(source, reported)
    return {
      ...{ ...control, stateTopic: source.topic, ...(source.field && { field: source.field }), ...ifReported },
      ...(words.on !== undefined && (source.test || words.on !== on) && { stateOn: words.on }),
      ...(words.off !== undefined && (source.test || words.off !== off) && { stateOff: words.off }),
      ...(words.otherwise !== undefined && { otherwise: words.otherwise }),
    }
  }

  readAvailability(): void {
    const { config } = this
    const entries = this.has('availability_topic')
      ? [{ ...config, topic: config.availability_topic as Json, value_template: config.availability_template ?? null }]
      : [config.availability ?? []].flat().map(objectIn)
    this.#trying(this.#nameWith('availability'), () => {
      const availability = entries.flatMap((entry: JsonObject): AvailabilityTopic[] => {
        const source = this.source('topic', 'value_template', 'test', entry)
        if (!source) return []
        const said = [
          asText(entry.payload_available) ?? 'online',
          asText(entry.payload_not_available) ?? 'offline',
        ] as const
        const { on: online, off: offline } = wordsOf(source, said)
        if (online === undefined || offline === undefined)
          throw unreadable('Its availability has a word for only one of its states')
        return [{ topic: source.topic, ...(source.field && { field: source.field }), online, offline }]
      })
      if (availability.length === 0) return
      const mode = config.availability_mode
      this.description.availability = availability
      this.description.availabilityMode = mode === 'all' || mode === 'any' ? mode : 'latest'
    })
  }

  #nameWith(suffix: string): string {
    return suffix ? `${this.name}_${suffix}` : this.name
  }

  #shown(suffix: string): Pick<Reading, 'label' | 'unit' | 'category'> {
    const { name, entity_category: category, unit_of_measurement: unit } = this.config
    const label = [textOf(name), suffix.replaceAll('_', ' ')].filter(Boolean).join(' ').slice(0, 200)
    return {
      ...(textOf(name) && { label }),
      ...(!suffix && typeof unit === 'string' && unit !== '' && { unit }),
      ...((category === 'config' || category === 'diagnostic') && { category }),
    }
  }

  #trying(name: string, work: () => void): void {
    try {
      work()
    } catch (error) {
      if (!isRefusal(error)) throw error
      this.description.unsupported.push({ name, reason: error.message })
    }
  }
}

/** What the device itself sends for on and for off, given what its template must make of that. */
export function wordsOf(
  { test }: Found,
  [on, off]: readonly [string, string],
): { on?: Scalar; off?: Scalar; otherwise?: boolean } {
  if (!test) return { on, off }
  const isYesOn = isSame(test.yes, on) && isSame(test.no, off)
  if (!isYesOn && !(isSame(test.yes, off) && isSame(test.no, on)))
    throw unreadable(
      `Its template gives ${quote(test.yes)} or ${quote(test.no)}, and not ${quote(on)} or ${quote(off)}`,
    )
  const { equals = true } = test
  if (typeof equals === 'boolean') return { on: equals === isYesOn, off: equals !== isYesOn }
  return isYesOn ? { on: equals, otherwise: false } : { off: equals, otherwise: true }
}
