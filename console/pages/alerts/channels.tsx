import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import { Badge, Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { Deliveries } from '../schedules/webhook'
import { ChannelForm } from './channel-form'
import type { Channel } from './records'

interface TestResult {
  status: number | null
  answer: string
  error: string | null
}

function Test({ name, failure }: Channel): VNode {
  const [result, setResult] = useState<TestResult>()
  const test = async (): Promise<void> => {
    setResult(undefined)
    setResult(await call<TestResult>('POST', path`/channels/${name}/test`))
  }
  return (
    <>
      <Button onClick={test}>Test</Button> {failure && <Badge status="failing" />}
      {failure && <small class="below bad">{failure}</small>}
      {result && (
        <small class={result.error ? 'below bad' : 'below'} role="status">
          {result.error ? `Not sent. ${result.error}` : `Sent. The answer was ${result.status} ${result.answer}`}
        </small>
      )}
    </>
  )
}

function Controls({ channel }: { channel: Channel }): VNode {
  const route = path`/channels/${channel.name}`
  return (
    <>
      <DialogButton label="Log" title={`Messages to ${channel.name}`}>
        {() => <Deliveries route={route} />}
      </DialogButton>
      <DialogButton label="Edit" title={`Edit ${channel.name}`}>
        {(close) => <ChannelForm channel={channel} onDone={close} />}
      </DialogButton>
      <Button
        kind="danger"
        confirm={`Delete ${channel.name}, and the messages that wait for it?`}
        onClick={() => call('DELETE', route)}
      >
        Delete
      </Button>
    </>
  )
}

export function Channels(): VNode {
  return (
    <>
      <SharedHeading>
        <DialogButton label="Add channel" kind="primary">
          {(close) => <ChannelForm onDone={close} />}
        </DialogButton>
      </SharedHeading>
      <Card>
        <List<Channel>
          route="/channels"
          watch={{ alerts: true }}
          keyOf={({ name }) => name}
          empty="No channels, so nobody is told of an alert. One sends to ntfy, Telegram, Slack, Discord, Teams, mail or a webhook."
          columns={{
            Channel: ({ name, kind, server }) => (
              <>
                {name} <small class="below">{`${kind}, ${server}`}</small>
              </>
            ),
            Gets: (channel) =>
              channel.default
                ? "the server's alerts, and those of rules by default"
                : 'the alerts of rules that name it',
            Status: (channel) => <Test {...channel} />,
            '': (channel) => <Controls channel={channel} />,
          }}
        />
      </Card>
    </>
  )
}
