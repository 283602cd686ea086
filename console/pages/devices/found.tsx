import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import type { Discovered } from '../../client/records'
import { link } from '../../client/route'
import { useLoad, type Watch } from '../../client/use-load'
import { Card } from '../../ui/basics'
import { Button, tell } from '../../ui/buttons'
import { Field } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { counted } from '../../ui/words'
import { dialectName } from './dialect-names'

const ROUTE = '/discovered?adopted=false'
/** The server sends no news of announcements. */
const WATCH = { everyMs: 5000 }
/** With thousands of devices the list is costly, and a notice can wait. */
const NOTICE_WATCH = { everyMs: 60_000 }
const MOST_NAMED = 6

function useCount(watch: Watch): number {
  return useLoad(`${ROUTE}&limit=1`, watch).total ?? 0
}

function Contents({ controls, readings, unsupported }: Discovered): VNode {
  const main = Object.entries(controls).filter(([, { category }]) => !category)
  const names = main.slice(0, MOST_NAMED).map(([name, { label }]) => label ?? name)
  const [more, measured] = [Object.keys(controls).length - names.length, Object.keys(readings).length]
  const parts = [
    names.join(', '),
    more > 0 && counted(more, names.length > 0 ? 'more control' : 'setting'),
    measured > 0 && counted(measured, 'reading'),
  ]
  return (
    <>
      {parts.filter(Boolean).join(' · ') || 'Not known until it reports'}
      {unsupported.length > 0 && (
        <small class="below warn" title={unsupported.map(({ name, reason }) => `${name}: ${reason}`).join('\n')}>
          Not understood:{' '}
          {unsupported
            .slice(0, MOST_NAMED)
            .map(({ name }) => name)
            .join(', ')}
          {unsupported.length > MOST_NAMED && ` and ${unsupported.length - MOST_NAMED} more`}
        </small>
      )}
    </>
  )
}

/** What has announced itself, and is not a device yet. */
export function FoundCard(): VNode {
  const [groups, setGroups] = useState('')
  const total = useCount(WATCH)
  const adopt = async (which: object): Promise<void> => {
    const wish = {
      ...which,
      groups: groups
        .split(',')
        .map((group) => group.trim())
        .filter(Boolean),
    }
    const { devices } = await call<{ devices: { id: string }[] }>('POST', '/discovered/adopt', wish)
    const [only] = devices
    if (!only) tell('That was adopted already')
    else if (devices.length === 1) tell(<a href={link('devices', only.id)}>Adopted {only.id}</a>)
    else tell(<a href={link('devices')}>Adopted {counted(devices.length, 'device')}</a>)
  }
  const actions = total > 0 && (
    <>
      <Field label="Into groups" placeholder="None" onChange={setGroups} />
      <Button kind="primary" onClick={() => adopt({ all: true })}>
        {total === 1 ? 'Adopt it' : `Adopt all ${total.toLocaleString()}`}
      </Button>
    </>
  )
  return (
    <Card title="Found on your network" actions={actions}>
      <List<Discovered>
        route={ROUTE}
        watch={WATCH}
        keyOf={({ key }) => key}
        empty="Nothing waits to be adopted. Tasmota, Shelly, Zigbee2MQTT and ESPHome devices appear here once they have connected to this server."
        columns={{
          Device: ({ name, topic, key }) => (
            <>
              {name ?? topic ?? key}
              {topic && name !== null && name !== topic && <small class="below">{topic}</small>}
            </>
          ),
          Firmware: ({ dialect, model }) => [dialectName(dialect), model].filter(Boolean).join(' · '),
          Has: (found) => <Contents {...found} />,
          '': ({ key, name, topic }) => (
            <>
              <Button onClick={() => adopt({ keys: [key] })}>Adopt</Button>
              <Button
                kind="danger"
                confirm={`Forget ${name ?? topic ?? key}, until it announces itself again?`}
                onClick={() => call('DELETE', path`/discovered/${key}`)}
              >
                Forget
              </Button>
            </>
          ),
        }}
      />
    </Card>
  )
}

export function FoundNotice(): VNode | null {
  const total = useCount(NOTICE_WATCH)
  if (total === 0) return null
  return (
    <p class="notice">
      Found on your network: {counted(total, 'device')} that you have not adopted.{' '}
      <a href={link('found')}>Have a look</a>
    </p>
  )
}

export function Found(): VNode {
  return (
    <>
      <SharedHeading />
      <FoundCard />
    </>
  )
}
