import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import { Badge, Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { counted } from '../../ui/words'
import { type Bridge, BridgeForm, type BridgeTopic } from './bridge-form'

const VERBS: Record<string, string> = { out: 'sends', in: 'receives', both: 'sends and receives' }
const MOST_LISTED = 5

function Topic({ filter, direction, localPrefix, remotePrefix }: BridgeTopic): VNode {
  return (
    <div>
      {VERBS[direction]} <code>{localPrefix + filter}</code>
      {localPrefix !== remotePrefix && (
        <>
          , there <code>{remotePrefix + filter}</code>
        </>
      )}
    </div>
  )
}

function Controls({ bridge }: { bridge: Bridge }): VNode {
  const { name, queued } = bridge
  const loss = queued > 0 ? ` It has ${counted(queued, 'message')} waiting, which will be lost.` : ''
  return (
    <>
      <DialogButton label="Edit" title={`Edit ${name}`}>
        {(close) => <BridgeForm bridge={bridge} onDone={close} />}
      </DialogButton>
      <Button kind="danger" confirm={`Delete ${name}?${loss}`} onClick={() => call('DELETE', path`/bridges/${name}`)}>
        Delete
      </Button>
    </>
  )
}

export function Bridges(): VNode {
  return (
    <>
      <SharedHeading>
        <DialogButton label="Add bridge" kind="primary">
          {(close) => <BridgeForm onDone={close} />}
        </DialogButton>
      </SharedHeading>
      <Card>
        <List<Bridge>
          route="/bridges"
          watch={{ everyMs: 2000 }}
          keyOf={({ name }) => name}
          empty="No bridges. One copies topics to or from another broker, and keeps what it must send while that is away."
          columns={{
            Bridge: ({ name, url }) => (
              <>
                {name} <small class="below">{url}</small>
              </>
            ),
            Status: ({ status, lastError }) => (
              <>
                <Badge status={status} />
                {lastError && <small class={status === 'connected' ? 'below' : 'below bad'}>{lastError}</small>}
              </>
            ),
            Topics: ({ topics }) => (
              <>
                {topics.slice(0, MOST_LISTED).map((topic, at) => (
                  <Topic key={at} {...topic} />
                ))}
                {topics.length > MOST_LISTED && <small>and {topics.length - MOST_LISTED} more</small>}
              </>
            ),
            Waiting: ({ queued }) => queued.toLocaleString(),
            '': (bridge) => <Controls bridge={bridge} />,
          }}
        />
      </Card>
    </>
  )
}
