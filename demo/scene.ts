import { type ApiClient, path } from '../common/api-client.js'
import { SIMULATORS } from './simulators.js'

export const SIGN = 'sign'
export const HOT_DEVICE = 'press'
export const GATEWAY = 'gateway'

/** One device for each dialect, and the agent. Those of a platform that has been deleted are left out. */
const FULL_CAST = [
  { id: SIGN, name: 'Hall sign', dialect: 'neo', groups: ['hall'] },
  { id: 'pump', name: 'Cellar pump', dialect: 'deiot', groups: ['machines'] },
  { id: HOT_DEVICE, name: 'Label press', dialect: 'cococo', groups: ['machines'] },
  { id: 'monitor', name: 'First-aid monitor', dialect: 'biot', groups: ['machines'] },
  { id: 'beacon', name: 'Roof beacon', dialect: 'neo', groups: ['machines'] },
  { id: GATEWAY, name: 'Yard gateway', dialect: 'aws', groups: ['machines'] },
]
export const CAST = FULL_CAST.filter(({ dialect }) => dialect in SIMULATORS)

export const isCast = (id: string): boolean => CAST.some((device) => device.id === id)

const CONFIG_SCHEMA = {
  type: 'config',
  properties: {
    mode: { type: 'string', enum: ['lowPower', 'balanced', 'performance'], description: 'How hard it works' },
    reportInterval: { type: 'integer', minimum: 10, maximum: 3600, description: 'Seconds between reports' },
  },
}

export async function reportFailures(api: ApiClient, url: string): Promise<void> {
  await api.call('POST', '/channels', { name: 'pager', kind: 'webhook', url: `${url}-alerts`, default: true })
  const isHot = { field: 'temperature', operator: '>', value: 75 }
  await api.call('POST', '/alert-rules', { name: 'A machine runs hot', group: 'machines', when: isHot, repeat: 1800 })
  const when = { topic: '$signalbox/commands/+/failed' }
  await api.call('POST', '/reactions', { name: 'Page someone when a command fails', when, webhook: { url } })
}

/** What a small workshop might have set up. It is all done through the public API. */
export async function setScene(api: ApiClient, timezone: string): Promise<void> {
  const post = <Reply>(route: string, body: object): Promise<Reply> => api.call<Reply>('POST', route, body)
  const lowPower = { group: 'machines', type: 'config', payload: { mode: 'lowPower' } }
  await post('/workspace/config/command-schemas', { schemas: [CONFIG_SCHEMA] })
  await post('/schedules', {
    name: 'Low power at night',
    schedule: { cron: '0 22 * * *', timezone },
    command: lowPower,
  })
  await post('/things/pump/shadow', {
    state: { reported: { mode: 'balanced', valve: 'open' }, desired: { mode: 'lowPower', valve: 'open' } },
  })
  await post('/devices/batch/commands', { ...lowPower, payload: { mode: 'balanced' } })
  if (isCast(GATEWAY)) await post(path`/devices/${GATEWAY}/commands/firmware`, { version: '1.1.0' })
  if (isCast('monitor')) await post('/devices/monitor/sessions/vitals', { measurementIntervalMs: 1000 })
  if (isCast(SIGN)) {
    await post('/schedules', {
      name: 'Blink each minute',
      schedule: { cron: '* * * * *', timezone },
      command: { deviceId: SIGN, type: 'gpio.pulse', payload: { pin: 'led', ms: 1500 } },
    })
    await post('/reactions', {
      name: 'Warn when the press runs hot',
      when: { topic: `d/${HOT_DEVICE}/s`, condition: { field: 'temperature', operator: '>', value: 75 } },
      cooldown: 60,
      command: { deviceId: SIGN, type: 'neopolitan.update', payload: { say: 'The press is hot!', color: 'red' } },
    })
    await post(path`/devices/${SIGN}/commands/neopolitan.update`, { say: 'Signalbox' })
  }

  await api.call('PATCH', '/workspace/roles/technician/permissions', {
    commands: { config: { allowed: true, deviceGroups: ['machines'], requireApproval: true, approvers: ['admin'] } },
  })
  const { token } = await post<{ token: string }>('/users', { name: 'night-shift', role: 'technician' })
  if (isCast('pump')) await api.as(token).call('POST', '/devices/pump/commands/config', { mode: 'performance' })
}
