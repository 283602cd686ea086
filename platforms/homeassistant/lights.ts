import type { Control } from '../../access/description.js'
import { textOf, unreadable } from '../../router/dialects/dialect.js'
import type { Entity, Keys } from './entity.js'
import { withoutOptionalParts } from './jinja.js'

const NO_COLOUR = 'A colour takes several values at once'
const MAIN = { command: 'command_topic', state: 'state_topic' }

/** The keys of a feature that has topics of its own. */
export function keysOf(feature: string): Keys {
  return {
    ...{ command: `${feature}_command_topic`, commandTemplate: `${feature}_command_template` },
    ...{ state: `${feature}_state_topic`, stateTemplate: `${feature}_value_template` },
  }
}

/** A light has one of three schemas. */
export function light(entity: Entity): void {
  const schema = entity.text('schema', 'basic')
  if (schema === 'json') jsonLight(entity)
  else if (schema === 'template') templateLight(entity)
  else basicLight(entity)
}

function brightness(entity: Entity) {
  // At 0 it goes off, and reports the brightness that it had.
  return { type: 'number', min: 1, max: entity.number('brightness_scale', 255), step: 1, actsOn: entity.name } as const
}

function colourTemperature(entity: Entity) {
  const range = entity.has('color_temp_kelvin')
    ? { min: entity.number('min_kelvin', 2000), max: entity.number('max_kelvin', 6535), unit: 'K' }
    : { min: entity.number('min_mireds', 153), max: entity.number('max_mireds', 500), unit: 'mired' }
  return { type: 'number', ...range, step: 1, actsOn: entity.name } as const
}

function basicLight(entity: Entity): void {
  const stateTemplate = entity.has('state_value_template') ? 'state_value_template' : 'value_template'
  entity.control('', () => {
    if (entity.text('on_command_type', '') === 'brightness') throw unreadable('It is turned on by its brightness alone')
    return entity.switch({ ...MAIN, stateTemplate }, [
      entity.text('payload_on', 'ON'),
      entity.text('payload_off', 'OFF'),
    ])
  })
  const features = {
    brightness: brightness(entity),
    color_temp: colourTemperature(entity),
    effect: { type: 'choice', options: entity.list('effect_list') } as const,
  }
  for (const [feature, values] of Object.entries(features))
    if (entity.has(`${feature}_command_topic`))
      entity.control(feature, () => ({ ...values, ...entity.wired(keysOf(feature)) }))
  if (['rgb', 'rgbw', 'rgbww', 'hs', 'xy', 'white'].some((mode) => entity.has(`${mode}_command_topic`)))
    entity.skip('color', NO_COLOUR)
}

function jsonLight(entity: Entity): void {
  const modes = entity.list('supported_color_modes')
  const add = (suffix: string, values: Omit<Control, 'commandTopic'>): void =>
    entity.control(suffix, () => {
      const field = suffix || 'state'
      return { ...values, ...entity.wired(MAIN, { field }), payload: { state: 'ON', [field]: '{{ value }}' } }
    })
  add('', { type: 'switch', on: 'ON', off: 'OFF' })
  if (entity.has('brightness') || modes.some((mode) => mode !== 'onoff')) add('brightness', brightness(entity))
  if (entity.has('color_temp') || modes.includes('color_temp')) add('color_temp', colourTemperature(entity))
  if (entity.has('effect')) add('effect', { type: 'choice', options: entity.list('effect_list'), actsOn: entity.name })
  if (modes.some((mode) => /^(rgb|hs|xy)/.test(mode)) || ['rgb', 'hs', 'xy'].some((mode) => entity.has(mode)))
    entity.skip('color', NO_COLOUR)
}

function templateLight(entity: Entity): void {
  entity.control('', () => {
    const [on, off] = ['on', 'off'].map((word) => {
      const text = withoutOptionalParts(textOf(entity.config[`command_${word}_template`]) ?? '').trim()
      if (text === '' || /\{[{%]/.test(text)) throw unreadable(`Its command_${word}_template is not understood`)
      return text
    }) as [string, string]
    return entity.switch({ ...MAIN, stateTemplate: 'state_template' }, [on, off], ['on', 'off'])
  })
  for (const feature of ['brightness', 'color_temp', 'effect', 'red'])
    if (entity.has(`${feature}_template`))
      entity.skip(feature === 'red' ? 'color' : feature, 'Only the template for "on" could set it')
}
