import t from 'tap'
import { SCHEMAS, SCHEMAS_PATH, startGoverned, TECHNICIAN, unreadIds } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const clients = new Map()
for (const device of [{ id: 'dev_123' }, { id: 'member', groups: ['sensors'] }, { id: 'other', groups: ['pumps'] }])
  clients.set(device.id, (await bench.online(device))[1])
const trigger = await server.connect()
await bench.setRole('technician', {}, { subscribe: ['go'] })
const user = await bench.user('technician')
const socket = await bench.socket(t, user)

const fine = { reportInterval: 300 }
/** What the rule is, the command, and the status or the error's code and field that must come of it. */
const RULES = [
  ['a listed device', 'dev_123', 'config', fine, 'sent'],
  ["a group's device", 'member', 'config', fine, 'sent'],
  ['another device', 'other', 'config', fine, 'forbidden'],
  ['a type that is denied', 'dev_123', 'update', {}, 'forbidden'],
  ['a type that falls to *', 'dev_123', 'wipe', {}, 'forbidden'],
  ['a field that is not permitted', 'dev_123', 'config', { ...fine, mode: 'balanced' }, 'forbidden mode'],
  ['a value over the maximum', 'dev_123', 'config', { reportInterval: 301 }, 'forbidden reportInterval'],
  ['such a value as text', 'dev_123', 'config', { reportInterval: '301' }, 'forbidden reportInterval'],
  ['a value that the schema refuses', 'dev_123', 'config', { reportInterval: 9 }, 'invalid_payload reportInterval'],
  ['a missing required field', 'dev_123', 'config', {}, 'invalid_payload reportInterval'],
  ['a type that needs approval', 'other', 'reboot', { delay: 5 }, 'awaiting_approval'],
  ['the same with a bad payload', 'other', 'reboot', { delay: '5' }, 'invalid_payload delay'],
]

async function setRules(areStrict) {
  const open = { config: null, reboot: null, update: null, '*': { allowed: true } }
  await bench.setRole('technician', areStrict ? TECHNICIAN : open)
  if (areStrict) await server.ok('POST', SCHEMAS_PATH, { schemas: SCHEMAS })
  else for (const { type } of SCHEMAS) await server.ok('DELETE', `${SCHEMAS_PATH}/${type}`)
}

const post = async (path, body) => (await user.request('POST', path, body)).body
const ofRun = (run) => (run.failure ? { error: run.failure } : run)

/** Each gives `{error}` or something with a `commandId`. */
const AT_ONCE = {
  REST: ({ deviceId, type, payload }) => post(`/devices/${deviceId}/commands/${type}`, payload),
  'Socket.IO': (command) => socket.emitWithAck('command', command),
  async 'a batch'({ deviceId, ...order }) {
    const reply = await post('/devices/batch/commands', { deviceIds: [deviceId], ...order })
    return reply.results?.[0] ?? reply
  },
}

/** `run` takes what `save` made, and gives the same as the above. */
const SAVED = {
  'a schedule': {
    save: (command) => post('/schedules', { schedule: { time: bench.timeIn(5) }, command }),
    async run(schedule) {
      await bench.pass(5)
      return ofRun(await bench.lastRun(schedule))
    },
  },
  "a device's schedule, run now": {
    save: ({ deviceId, ...order }) =>
      post(`/devices/${deviceId}/commands/schedule`, { schedule: { time: bench.timeIn(1e6) }, ...order }),
    run: async ({ scheduleId }) => ofRun(await post(`/schedules/${scheduleId}/run`)),
  },
  'a reaction': {
    save: (command) => post('/reactions', { name: 'r', when: { topic: 'go' }, command }),
    async run({ reactionId }) {
      await trigger.publish('go', {})
      const { lastFailure } = await server.ok('DELETE', `/reactions/${reactionId}`)
      const [newest] = await server.ok('GET', '/commands?limit=1')
      return lastFailure ? { error: lastFailure } : newest.reactionId === reactionId && newest
    },
  },
}

/** Judges by the reply, the record and what the device got. */
async function judge(t, { error, commandId }, [rule, deviceId, , , expected]) {
  const status = error ? undefined : await bench.statusOf({ commandId })
  const outcome = error ? `${error.code} ${error.details?.field ?? ''}`.trim() : status.replace('delivered', 'sent')
  const arrived = await unreadIds(clients.get(deviceId))
  t.strictSame([outcome, arrived], [expected, expected === 'sent' ? [commandId] : []], `${rule}: ${expected}`)
}

const commandOf = ([, deviceId, type, payload]) => ({ deviceId, type, payload })

for (const [way, send] of Object.entries(AT_ONCE)) {
  t.test(`each rule holds for ${way}`, async (t) => {
    await setRules(true)
    for (const row of RULES) await judge(t, await send(commandOf(row)), row)
  })
}

for (const [way, { save, run }] of Object.entries(SAVED)) {
  t.test(`each rule holds for ${way}, and a refusal comes when it is saved`, async (t) => {
    await setRules(true)
    for (const row of RULES) {
      const saved = await save(commandOf(row))
      await judge(t, ['sent', 'awaiting_approval'].includes(row.at(-1)) ? await run(saved) : saved, row)
    }
  })

  t.test(`each rule holds for ${way}, if it was saved before the rule was made`, async (t) => {
    for (const row of RULES) {
      await setRules(false)
      const saved = await save(commandOf(row))
      await setRules(true)
      await judge(t, await run(saved), row)
    }
  })
}

t.test("a run that an operator asks for has no more rights than the schedule's creator", async (t) => {
  const [mine, theirs] = [await bench.add({ groups: ['hall'] }), await bench.add({ groups: ['hall'] })]
  const creator = await bench.userWith({ reboot: { allowed: true, devices: [mine.id], requireApproval: true } })
  const { scheduleId } = await bench.schedule(creator, { command: { group: 'hall', type: 'reboot' } }, 1e6)
  await (await bench.user('operator')).ok('POST', `/schedules/${scheduleId}/run`)
  const statuses = async (device) => (await bench.history(device)).map(({ status }) => status)
  t.strictSame([await statuses(mine), await statuses(theirs)], [['awaiting_approval'], []])
})
