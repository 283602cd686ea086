import type { MqttClient } from 'mqtt'
import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { accessToken, me } from '../client/api'
import { hasTopics } from '../client/rights'
import { SERVER_URL } from '../client/server-url'
import { Badge, Card, Heading } from '../ui/basics'
import { Button, tell } from '../ui/buttons'
import { Check, Field, Form, Row } from '../ui/form'
import { Table } from '../ui/list'

const MAX_SHOWN = 200
const MAX_BYTES_SHOWN = 2000
const REDRAW_MS = 200

interface Seen {
  at: string
  topic: string
  text: string
}

async function connectClient(): Promise<MqttClient> {
  const { default: mqtt } = await import('mqtt')
  const url = `${SERVER_URL.replace(/^http/, 'ws')}/mqtt`
  // Its other timer needs a worker made from a string, which the content security policy forbids.
  const client = mqtt.connect(url, {
    username: me.value?.name,
    password: await accessToken(),
    timerVariant: 'native',
    queueQoSZero: false,
  })
  return client.on('close', async () => {
    client.options.password = await accessToken().catch(() => client.options.password)
  })
}

function useMqtt(): { client: MqttClient | undefined; isOnline: boolean; seen: Seen[]; clear(): void } {
  const [client, setClient] = useState<MqttClient>()
  const [isOnline, setOnline] = useState(false)
  const [seen, setSeen] = useState<Seen[]>([])
  const arrived = useRef<Seen[]>([])
  useEffect(() => {
    const connecting = connectClient().then((made) => {
      made
        .on('connect', () => setOnline(true))
        .on('close', () => setOnline(false))
        .on('error', () => {})
      made.on('message', (topic, payload) => {
        const text =
          new TextDecoder().decode(payload.subarray(0, MAX_BYTES_SHOWN)) + (payload.length > MAX_BYTES_SHOWN ? '…' : '')
        if (arrived.current.push({ at: new Date().toLocaleTimeString(), topic, text }) > MAX_SHOWN)
          arrived.current.shift()
      })
      setClient(made)
      return made
    })
    const timer = setInterval(() => {
      const fresh = arrived.current.splice(0).reverse()
      if (fresh.length > 0) setSeen((old) => [...fresh, ...old].slice(0, MAX_SHOWN))
    }, REDRAW_MS)
    return () => {
      clearInterval(timer)
      connecting.then((made) => made.end()).catch(() => {})
    }
  }, [])
  return { client, isOnline, seen, clear: () => setSeen([]) }
}

export function Topics(): VNode {
  const { client, isOnline, seen, clear } = useMqtt()
  const [filters, setFilters] = useState<string[]>([])
  const granted = me.value?.role.mqtt.subscribe
  const withName = (filter: string): string => filter.replace(/(?<=^|\/)%u(?=\/|$)/g, () => me.value?.name ?? '')
  const suggestions = Array.isArray(granted)
    ? granted.filter((filter) => !filter.includes('%c')).map(withName)
    : ['#', '$aws/events/#', '$aws/things/#']
  const online = (): MqttClient => {
    if (!client || !isOnline) throw new Error('The connection to the broker is down')
    return client
  }
  const watch = async (filter: string): Promise<void> => {
    await online()
      .subscribeAsync(filter)
      .catch((error) => {
        throw new Error(error.packet ? 'Your role may not subscribe to all that this filter matches' : error.message)
      })
    setFilters((old) => [...new Set([...old, filter])])
  }
  const unwatch = async (filter: string): Promise<void> => {
    await online().unsubscribeAsync(filter)
    setFilters((old) => old.filter((each) => each !== filter))
  }
  return (
    <>
      <Heading title="Topics" note={<Badge status={isOnline ? 'online' : 'connecting'} />} />
      <div class="columns">
        {hasTopics('subscribe') && (
          <Card title="Watch">
            <Form
              submit="Watch"
              onSubmit={(values) => watch(values.raw('filter'))}
              buttons={filters.map((filter) => (
                <Button key={filter} onClick={() => unwatch(filter)}>
                  Stop {filter}
                </Button>
              ))}
            >
              <Field
                label="Filter"
                name="filter"
                value={suggestions[0]}
                required
                suggestions={suggestions}
                hint="# leaves out the topics that start with $."
              />
            </Form>
          </Card>
        )}
        {hasTopics('publish') && (
          <Card title="Publish">
            <Form
              submit="Publish"
              onSubmit={async (values) => {
                if (/[+#]/.test(values.raw('topic'))) throw new Error('A topic to publish to cannot have + or #')
                await online().publishAsync(values.raw('topic'), values.raw('message'), {
                  qos: 1,
                  retain: values.isOn('retain'),
                })
                tell('Sent. The broker drops a message on a topic that your role lacks.')
              }}
            >
              <Row>
                <Field label="Topic" name="topic" required />
                <Field label="Message" name="message" />
              </Row>
              <Check label="Retain" name="retain" />
            </Form>
          </Card>
        )}
      </div>
      <Card title="Messages" actions={seen.length > 0 && <Button onClick={clear}>Clear</Button>}>
        <Table
          rows={seen}
          empty={filters.length > 0 ? 'Nothing yet.' : 'Watch a filter to see its messages.'}
          columns={{
            Topic: ({ topic }) => <code>{topic}</code>,
            Message: ({ text }) => <code>{text}</code>,
            Time: ({ at }) => <time>{at}</time>,
          }}
        />
      </Card>
    </>
  )
}
