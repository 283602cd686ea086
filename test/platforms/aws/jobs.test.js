import { once } from 'node:events'
import v1 from 'aws-iot-device-sdk'
import { iotjobs } from 'aws-iot-device-sdk-v2'
import t from 'tap'
import { startPair } from '../../cluster/support.js'
import { refusal, startBench, statusesOf, unread } from '../../router/commands/bench.js'
import { certifiedDevice, connectV2, v1Options } from '../../support/aws-sdks.js'
import { redisMissing } from '../../support/redis.js'

const bench = await startBench(t)
const { server } = bench
const seconds = () => server.clock.now() / 1000

/** A device that has subscribed to these of its job topics, and like AWS's C library to no reply. */
async function connect(device, levels = [], { on = server, ...options } = {}) {
  const jobs = `$aws/things/${device.id}/jobs`
  const client = await on.connect({ as: device, ...options })
  if (levels.length > 0) await client.subscribe(levels.map((level) => `${jobs}/${level}`))
  return Object.assign(client, {
    device,
    jobs,
    hears: async (level) => (await client.take(`${jobs}/${level}`)).json,
    async ask(request, body = {}) {
      client.fire(`${jobs}/${request}`, body)
      const { topic, json } = await client.take(`${jobs}/${request}/+`)
      return topic.endsWith('/accepted') ? json : { rejected: json.code, ...json }
    },
    update: ({ commandId }, status, more) => client.ask(`${commandId}/update`, { status, ...more }),
  })
}
const thing = async (...rest) => connect(await bench.add({ dialect: 'aws' }), ...rest)

t.test("a job goes from QUEUED to SUCCEEDED with AWS's documents and version numbers", async (t) => {
  const client = await thing(['notify', 'notify-next'])
  const watcher = await server.watch(`${client.jobs}/notify-next`)
  const job = await bench.send(client.device, 'install', { url: 'a.bin' })
  t.equal(job.options.expireAfter, 30 * 86_400)
  const [jobId, at] = [job.commandId, seconds()]
  const summary = { jobId, queuedAt: at, lastUpdatedAt: at, versionNumber: 1, executionNumber: 1 }
  const jobDocument = { operation: 'install', url: 'a.bin' }
  const execution = { ...summary, thingName: client.device.id, status: 'QUEUED', jobDocument }
  t.strictSame(await client.hears('notify'), { timestamp: at, jobs: { QUEUED: [summary] } })
  t.strictSame(await client.hears('notify-next'), { timestamp: at, execution })
  t.strictSame(await client.ask('$next/get', { clientToken: 'a' }), { execution, timestamp: at, clientToken: 'a' })

  await bench.pass(600)
  t.equal(await bench.statusOf(job), 'queued', 'there is no timeout')
  const statusDetails = { step: 'download' }
  const times = { startedAt: at + 600, lastUpdatedAt: at + 600, versionNumber: 2 }
  const started = { ...execution, ...times, status: 'IN_PROGRESS', statusDetails }
  t.strictSame((await client.ask('start-next', { statusDetails })).execution, started)
  t.strictSame((await client.ask('start-next', { statusDetails: { step: 'again' } })).execution, started)
  t.strictSame(await client.ask('get', ''), {
    inProgressJobs: [{ ...summary, ...times }],
    queuedJobs: [],
    timestamp: at + 600,
  })
  t.same([await unread(client), await bench.statusOf(job)], [[], 'executing'])

  const state = { status: 'IN_PROGRESS', statusDetails, versionNumber: 2 }
  t.match(await client.update(job, 'SUCCEEDED', { expectedVersion: 1 }), {
    rejected: 'VersionMismatch',
    executionState: state,
  })
  const more = {
    expectedVersion: '2',
    statusDetails: { build: 7 },
    includeJobExecutionState: true,
    includeJobDocument: true,
  }
  const executionState = { status: 'SUCCEEDED', statusDetails: { build: '7' }, versionNumber: 3 }
  t.strictSame(await client.update(job, 'SUCCEEDED', more), { executionState, jobDocument, timestamp: at + 600 })
  t.strictSame(await unread(client), [{ timestamp: at + 600, jobs: {} }, { timestamp: at + 600 }])
  t.match(await bench.read(job), { status: 'completed', response: { build: '7' }, attempts: 1 })
  t.match(await client.update(job, 'IN_PROGRESS'), { rejected: 'InvalidStateTransition', executionState })
  t.match(await client.ask(`${jobId}/get`), { rejected: 'TerminalStateReached' })
  t.strictSame(await unread(watcher), [{ timestamp: at, execution }, { timestamp: at + 600 }])
})

t.test('notify-next follows the first pending job, and failures keep their kind', async (t) => {
  const client = await thing(['notify-next'])
  const [first, second] = [await bench.send(client.device, 'a'), await bench.send(client.device, 'b')]
  await client.update(second, 'IN_PROGRESS')
  await client.update(second, 'FAILED', { statusDetails: { reason: 'No space' } })
  await client.update(first, 'REJECTED')
  t.same(
    (await unread(client)).map(({ execution }) => execution?.jobDocument.operation),
    ['a', 'b', 'a', undefined],
  )
  t.same((await bench.read(second)).failure, { code: 'device_error', message: 'No space' })
  t.equal((await bench.read(first)).failure.code, 'rejected')
})

t.test('a bad request is rejected by name, and only the thing answers for its jobs', async (t) => {
  const [client, other] = [await thing(), await thing()]
  const job = await bench.send(client.device, 'a')
  const update = `${job.commandId}/update`
  for (const [request, body, code] of [
    ['start', {}, 'InvalidTopic'],
    ['get', '{', 'InvalidJson'],
    [update, {}, 'InvalidRequest'],
    [update, { status: 'CANCELED' }, 'InvalidRequest'],
    [update, { status: 'FAILED', statusDetails: { a: {} } }, 'InvalidRequest'],
    ['start-next', { stepTimeoutInMinutes: 10_081 }, 'InvalidRequest'],
    [update, { status: 'FAILED', executionNumber: 2 }, 'ResourceNotFound'],
    ['nothing/get', {}, 'ResourceNotFound'],
  ])
    t.equal((await client.ask(request, body)).rejected, code, `${request} ${JSON.stringify(body)}`)
  t.equal((await other.update(job, 'SUCCEEDED')).rejected, 'ResourceNotFound')

  await client.subscribe(`${client.jobs}/+/get/accepted`)
  await client.subscribe(`${client.jobs}/notify-next`)
  const admin = await connect({ ...client.device }, ['+/+/+'], { as: undefined })
  t.equal((await admin.update(job, 'SUCCEEDED')).rejected, 'InvalidRequest')
  t.equal((await admin.ask('$next/get')).execution.status, 'QUEUED')
  for (const level of ['notify-next', '$next/get/accepted']) await admin.publish(`${client.jobs}/${level}`, {})
  t.same(await unread(client), [], "the device hears neither another's reply nor a forged one")
  t.match(await server.request('POST', `/devices/${client.device.id}/commands/a`, { operation: 'b' }), refusal(400))
  t.match(
    await server.request('POST', '/devices', { id: 's', dialect: 'aws', signCommands: true }),
    refusal(400, /signed/),
  )
})

t.test('a job times out, expires or is cancelled for good', async (t) => {
  const client = await thing()
  const send = (options) => bench.send(client.device, 'a', { options })
  const jobs = [
    await send(),
    await send({ completeWithin: 100 }),
    await send({ expireAfter: 100 }),
    await send(),
    await send(),
  ]
  const [stepped, slow, , cancelled, unstepped] = jobs
  await client.ask('start-next', { stepTimeoutInMinutes: 2 })
  await client.update(slow, 'IN_PROGRESS')
  for (const stepTimeoutInMinutes of [1, -1]) await client.update(unstepped, 'IN_PROGRESS', { stepTimeoutInMinutes })
  await bench.cancel(cancelled)
  await bench.pass(119)
  t.notOk((await client.update(stepped, 'IN_PROGRESS')).rejected, 'progress does not reset the step timer')
  await bench.pass(1)
  const ends = []
  for (const job of jobs) {
    const { executionState } = await client.update(job, 'SUCCEEDED')
    const { status, failure } = await bench.read(job)
    ends.push(`${executionState?.status} ${failure?.code ?? status}`)
  }
  t.same(ends, [
    'TIMED_OUT no_result',
    'TIMED_OUT no_result',
    'CANCELED expired',
    'CANCELED cancelled',
    'undefined completed',
  ])
})

t.test('a job is hidden until its time, its approval, its condition and its turn', async (t) => {
  const [client, ahead] = [await thing(), await thing()]
  const { device } = client
  const commands = { '*': { allowed: true, requireApproval: true } }
  await server.ok('PATCH', '/workspace/roles/junior/permissions', { commands })
  const unapproved = await bench.send(device, 'approved', {}, await server.addUser('junior', 'junior'))
  await bench.send(device, 'due', { options: { scheduledTime: bench.timeIn(60) } })
  await bench.send(device, 'true', { options: { condition: { field: 'idle', operator: '==', value: true } } })
  const batch = { deviceIds: [ahead.device.id, device.id], type: 'turn', rollout: { maxInFlight: 1 } }
  const { results } = await server.ok('POST', '/devices/batch/commands', batch)
  t.equal((await client.update(unapproved, 'IN_PROGRESS')).rejected, 'ResourceNotFound')
  await client.subscribe(`${client.jobs}/notify`)
  t.same((await client.ask('get')).queuedJobs, [])
  const steps = [
    () => server.ok('POST', `/commands/${unapproved.commandId}/approve`, {}),
    () => bench.pass(60),
    () => client.publish(`$aws/things/${device.id}/shadow/update`, { state: { reported: { idle: true } } }),
    () => ahead.update(results[0], 'SUCCEEDED'),
  ]
  for (const [index, step] of steps.entries()) {
    await step()
    t.equal((await client.hears('notify')).jobs.QUEUED.length, index + 1)
  }
})

t.test('a resumed session hears once how things stand, and never of a job that has ended', async (t) => {
  const device = await bench.add({ dialect: 'aws' })
  const session = { clientId: device.id, clean: false }
  await (await connect(device, ['notify-next'], session)).end()
  await bench.cancel(await bench.send(device, 'regretted'))
  await bench.send(device, 'wanted')
  await server.restart()
  const resumed = await connect(device, [], session)
  t.match(await resumed.hears('notify-next'), { execution: { jobDocument: { operation: 'wanted' } } })
  t.same(await unread(resumed), [])
  await resumed.end()
  t.same(await unread(await connect(device, [], session)), [])
  t.same(await unread(await connect(device, ['notify-next'])), [], 'a new subscription has to ask')
})

t.test('with MQTT 5 a job carries its properties, and one that is too large fails', async (t) => {
  const client = await thing(['notify-next'], { protocolVersion: 5, properties: { maximumPacketSize: 1000 } })
  t.equal((await bench.run(client.device, 'a', { image: 'x'.repeat(1000) })).failure.code, 'too_large')
  await unread(client)
  const { commandId } = await bench.send(client.device, 'b', { options: { expireAfter: 50 } })
  const responseTopic = `${client.jobs}/${commandId}/update`
  const correlationData = Buffer.from(commandId)
  t.same((await client.take()).properties, {
    responseTopic,
    correlationData,
    messageExpiryInterval: 50,
    contentType: 'application/json',
  })

  await server.ok('PATCH', `/devices/${client.device.id}`, { topics: { subscribe: ['inbox'] } })
  await client.subscribe('inbox')
  const properties = { responseTopic: 'inbox', correlationData: Buffer.from('mine') }
  await client.publish(`${client.jobs}/start-next`, {}, { properties })
  for (const reply of [await client.take(`${client.jobs}/start-next/accepted`), await client.take('inbox')])
    t.same([reply.json.execution.jobId, reply.properties.correlationData], [commandId, properties.correlationData])
})

t.test('a job made on one node is announced and run on another', { skip: redisMissing }, async (t) => {
  const { onA, b } = await startPair(t)
  const client = await connect(await onA.add({ dialect: 'aws' }), ['notify-next'], { on: b })
  const job = await onA.send(client.device, 'a')
  t.match(await client.hears('notify-next'), { execution: { jobId: job.commandId, versionNumber: 1 } })
  t.match(await client.ask('start-next'), { execution: { versionNumber: 2 } })
  await onA.cancel(job)
  t.same(Object.keys(await client.hears('notify-next')), ['timestamp'])
  t.same(await unread(client), [])

  const away = await onA.add({ dialect: 'aws', telemetryTopics: ['gateway/away'] })
  const gateway = await b.watch(`$aws/things/${away.id}/jobs/notify-next`)
  const { commandId } = await onA.send(away, 'a', { options: { condition: { field: 'x', operator: '>', value: 1 } } })
  await gateway.publish('gateway/away', { x: 2 })
  t.equal((await gateway.take()).json.execution.jobId, commandId, 'so is one that is away, when its condition is met')
})

for (const version of [5, 4]) {
  t.test(`IotJobsClientv2 runs a job unchanged, at protocol level ${version}`, async (t) => {
    const device = await certifiedDevice(server, { id: `v2-${version}`, dialect: 'aws' })
    const { client, opened } = await connectV2(t, server, device, iotjobs.IotJobsClientv2, version)
    const thingName = device.id
    const streams = [
      client.createNextJobExecutionChangedStream({ thingName }),
      client.createJobExecutionsChangedStream({ thingName }),
    ]
    const news = (await Promise.all(streams.map(opened))).map((stream) => once(stream, 'incomingPublish'))
    const job = await bench.send(device, 'install', { url: 'a.bin' })
    const jobId = job.commandId
    const [next, list] = (await Promise.all(news)).map(([{ message }]) => message)
    t.match([next, list], [{ execution: { jobId, status: 'QUEUED' } }, { jobs: { QUEUED: [{ jobId }] } }])
    t.match(await client.getPendingJobExecutions({ thingName }), { queuedJobs: [{ jobId }] })
    t.match(await client.describeJobExecution({ thingName, jobId }), { execution: { jobDocument: { url: 'a.bin' } } })
    t.match(await client.startNextPendingJobExecution({ thingName }), { execution: { status: 'IN_PROGRESS' } })
    const finish = (expectedVersion) =>
      client.updateJobExecution({
        thingName,
        jobId,
        status: 'SUCCEEDED',
        statusDetails: { ok: 'yes' },
        expectedVersion,
      })
    t.match(await finish(1).catch((error) => error.modeledError), { code: 'VersionMismatch' })
    await finish(2)
    t.match(await bench.read(job), { status: 'completed', response: { ok: 'yes' } })
  })
}

t.test("the first SDK's jobs class runs a waiting job and a new one, once each", async (t) => {
  const device = await certifiedDevice(server, { id: 'v1', dialect: 'aws' })
  const waiting = await bench.send(device, 'install', { n: 1 })
  const jobs = v1.jobs(v1Options(server, device))
  t.teardown(() => new Promise((resolve) => jobs.end(false, resolve)))
  await once(jobs, 'connect')
  const runs = []
  jobs.subscribeToJobs('v1', 'install', (_error, job) => {
    runs.push(job.document.n)
    job.inProgress({ step: 'one' })
    job.succeeded({ step: 'two' })
  })
  jobs.startJobNotifications('v1', () => {})
  await bench.reaches(waiting, 'completed')
  const later = await bench.run(device, 'install', { n: 2 })
  t.same(statusesOf(later), ['queued', 'sent', 'delivered', 'executing', 'completed'])
  t.same([runs, later.response], [[1, 2], { step: 'two' }])
})
t.end()
