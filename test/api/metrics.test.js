import t from 'tap'
import { startTestServer } from '../support/server.js'

t.test('the metrics count connections, messages, drops, queues, commands and schedule runs', async (t) => {
  const server = await startTestServer(t)
  const pump = await server.watch('default/devices/pump/#', { as: await server.addDevice('pump') })
  await (await server.watch('news', { clientId: 'away', clean: false })).end()
  await pump.publish('news', 'refused')
  await server.ok('POST', '/schedules', {
    schedule: { time: '2027-03-01 12:01' },
    publish: { topic: 'news', payload: 'x' },
  })
  await server.clock.advance(62_000)
  await server.ok('POST', '/devices/pump/commands/a?wait=5', { options: { completeOn: 'delivery' } })
  await server.ok('POST', '/devices/pump/commands/b', { options: { scheduledTime: '2028-01-01' } })

  const { body, headers } = await server.request('GET', '/metrics')
  t.match(headers['content-type'], /^text\/plain/)
  const expected = [
    'connections 1',
    'messages_total{direction="in"} 1',
    'messages_total{direction="out"} 1',
    'drops_total{reason="publish_refused"} 1',
    'queued_messages 1',
    'open_commands{status="queued"} 1',
    'commands_total{outcome="completed"} 1',
    'command_latency_seconds_count 1',
    'schedule_lateness_seconds_sum 2',
  ]
  for (const line of expected) t.ok(body.includes(`\nsignalbox_${line}\n`), line)
  t.match(body, /\nsignalbox_event_loop_delay_seconds\{quantile="0.99"\} \d/)
})
