import type { Control } from '../../access/description.js'
import { fill } from '../../router/described/templates.js'
import { unreadable } from '../../router/dialects/dialect.js'
import { objectIn } from '../announcements.js'
import { type Entity, type Keys, wordsOf } from './entity.js'
import { keysOf, light } from './lights.js'

const MAIN: Keys = {
  command: 'command_topic',
  commandTemplate: 'command_template',
  state: 'state_topic',
  stateTemplate: 'value_template',
}
const POSITION: Keys = {
  ...{ command: 'set_position_topic', commandTemplate: 'set_position_template', variable: 'position' },
  ...{ state: 'position_topic', stateTemplate: 'position_template' },
}
const TILT: Keys = {
  ...{ command: 'tilt_command_topic', commandTemplate: 'tilt_command_template', variable: 'tilt_position' },
  ...{ state: 'tilt_status_topic', stateTemplate: 'tilt_status_template' },
}

/** What each kind of entity becomes. */
export const COMPONENTS: Record<string, (entity: Entity) => void> = {
  switch(entity) {
    const [on, off] = onAndOff(entity)
    entity.control('', () =>
      entity.switch(
        MAIN,
        [on, off],
        [entity.text('state_on', on), entity.text('state_off', off)],
        silence(entity, 'switch'),
      ),
    )
  },

  light,

  cover(entity) {
    if (entity.has(MAIN.command)) entity.control('', () => travel(entity))
    position(entity)
    const [min, max] = [entity.number('tilt_min', 0), entity.number('tilt_max', 100)]
    if (entity.has(TILT.command))
      entity.control('tilt', () => ({ ...between(min, max), ...entity.wired(TILT, { moving: {} }) }))
    if (![MAIN, POSITION, TILT].some(({ command }) => entity.has(command))) sensor(entity)
  },

  valve(entity) {
    const moving = { on: entity.text('state_opening', 'opening'), off: entity.text('state_closing', 'closing') }
    const sent: [string, string] = [entity.text('payload_open', 'OPEN'), entity.text('payload_close', 'CLOSE')]
    entity.control('', () => {
      if (entity.has('reports_position')) return { ...positions(entity), ...entity.wired(MAIN, { moving: {} }) }
      if (entity.config.payload_open === null || entity.config.payload_close === null)
        throw unreadable('It cannot both open and close')
      return entity.switch(MAIN, sent, [entity.text('state_open', 'open'), entity.text('state_closed', 'closed')], {
        moving,
      })
    })
    position(entity)
    if (entity.has('payload_stop'))
      entity.control('stop', () => ({ ...button(entity, entity.text('payload_stop', '')), actsOn: entity.name }))
  },

  lock(entity) {
    const word = (name: string): string => entity.text(`state_${name}`, name.toUpperCase())
    const states = {
      moving: { on: word('locking'), off: word('unlocking') },
      faults: [word('jammed')],
      ...silence(entity, 'lock'),
    }
    entity.control('', () => {
      if (entity.has('code_format')) throw unreadable('It needs a code')
      return entity.switch(
        MAIN,
        [entity.text('payload_lock', 'LOCK'), entity.text('payload_unlock', 'UNLOCK')],
        [word('locked'), word('unlocked')],
        states,
      )
    })
    if (entity.has('payload_open') && !entity.has('code_format'))
      entity.control('open', () => ({ ...button(entity, entity.text('payload_open', '')), actsOn: entity.name }))
  },

  fan(entity) {
    entity.control('', () => entity.switch({ ...MAIN, stateTemplate: 'state_value_template' }, onAndOff(entity)))
    const add = (suffix: string, feature: string, make: (keys: Keys) => Control): void => {
      if (entity.has(`${feature}_command_topic`)) entity.control(suffix, () => make(keysOf(feature)))
    }
    const speeds = between(entity.number('speed_range_min', 1), entity.number('speed_range_max', 100))
    const swings = ['on', 'off'].map((word) => entity.text(`payload_oscillation_${word}`, `oscillate_${word}`)) as [
      string,
      string,
    ]
    add('speed', 'percentage', (keys) => ({ ...speeds, ...entity.wired(keys), actsOn: entity.name }))
    add('preset', 'preset_mode', (keys) => ({
      type: 'choice',
      options: entity.list('preset_modes'),
      ...entity.wired(keys),
    }))
    add('direction', 'direction', (keys) => ({
      type: 'choice',
      options: ['forward', 'reverse'],
      ...entity.wired(keys),
    }))
    add('oscillation', 'oscillation', (keys) => entity.switch(keys, swings))
  },

  number(entity) {
    const range = { min: entity.number('min', 0), max: entity.number('max', 100) }
    // Firmware gives it in 32 bits, as 0.100000001.
    const step = entity.has('step') && { step: Number(entity.number('step', 1).toPrecision(6)) }
    entity.control('', () => ({ type: 'number', ...range, ...step, ...entity.wired(MAIN) }))
  },

  select: (entity) =>
    entity.control('', () => ({ type: 'choice', options: entity.list('options'), ...entity.wired(MAIN) })),
  text: (entity) => entity.control('', () => ({ type: 'text', ...entity.wired(MAIN) })),
  button: (entity) => entity.control('', () => button(entity, entity.text('payload_press', 'PRESS'))),
  sensor,

  binary_sensor(entity) {
    entity.reading(() => {
      const { test, ...source } = stateOf(entity, 'test')
      return { ...source, ...wordsOf(test ? { test } : {}, onAndOff(entity)) }
    })
  },
}

function sensor(entity: Entity): void {
  entity.reading(() => stateOf(entity, 'scale'))
}

function stateOf(entity: Entity, allowed: 'scale' | 'test') {
  const source = entity.source(MAIN.state, MAIN.stateTemplate, allowed)
  if (!source) throw unreadable('It has no state_topic')
  return source
}

function onAndOff(entity: Entity): [string, string] {
  return [entity.text('payload_on', 'ON'), entity.text('payload_off', 'OFF')]
}

/** ESPHome's switches and locks do not report a state that they are in already. It is known by its name or its topics. */
function silence({ config }: Entity, component: string): Partial<Control> | undefined {
  const makers = JSON.stringify([objectIn(config.device).sw_version, objectIn(config.origin).name])
  const stem = new RegExp(`^(.+/${component}/[^/]+)/command$`).exec(String(config.command_topic))?.[1]
  return /esphome/i.test(makers) || (stem && config.state_topic === `${stem}/state`)
    ? { silentIfUnchanged: true }
    : undefined
}

function button(entity: Entity, value: string): Control {
  const { commandTopic, payload = '{{ value }}' } = entity.command(MAIN)
  return { type: 'button', commandTopic, payload: fill(payload, { value, requestId: '' }) }
}

function between(one: number, other: number) {
  return { type: 'number', min: Math.min(one, other), max: Math.max(one, other), step: 1 } as const
}

/** In the device's own numbers, as it reports them. */
function positions(entity: Entity) {
  return between(entity.number('position_closed', 0), entity.number('position_open', 100))
}

function position(entity: Entity): void {
  if (!entity.has(POSITION.command)) return
  entity.control('position', () => {
    const isPercent = entity.number('position_closed', 0) === 0 && entity.number('position_open', 100) === 100
    if (!isPercent && entity.has('set_position_template'))
      throw unreadable('It is set in percent, and reports in other numbers')
    return { ...positions(entity), ...entity.wired(POSITION, { moving: {} }), actsOn: entity.name }
  })
}

/** A cover's open, close and stop, less those that it says it lacks. */
function travel(entity: Entity): Control {
  const options = ['open', 'close', 'stop'].filter((option) => entity.config[`payload_${option}`] !== null)
  const only = <Value>(byOption: Record<string, Value>) =>
    Object.fromEntries(Object.entries(byOption).filter(([option]) => options.includes(option)))
  const sends = Object.fromEntries(
    options.map((option) => [option, entity.text(`payload_${option}`, option.toUpperCase())]),
  )
  const word = (name: string): string => entity.text(`state_${name}`, name)
  if (!entity.has(MAIN.state)) {
    const ends = { open: entity.number('position_open', 100), close: entity.number('position_closed', 0), stop: null }
    return {
      type: 'choice',
      options,
      sends,
      ...entity.wired({ ...POSITION, command: MAIN.command, commandTemplate: '' }, { states: only(ends) }),
    }
  }
  const states = only({ open: word('open'), close: word('closed'), stop: null })
  return {
    type: 'choice',
    options,
    sends,
    ...entity.wired(MAIN, { states, moving: only({ open: word('opening'), close: word('closing') }) }),
  }
}
