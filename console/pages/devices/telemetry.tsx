import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, path, withQuery } from '../../client/api'
import type { Command, Device } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { saveFile } from '../../ui/downloads'
import { type Choice, Field } from '../../ui/form'
import { isSwitch, type Outage, type Point, type Range, TelemetryPlots } from './telemetry-plots'

const MINUTE = 60_000
const SHORTEST_MS = 10 * MINUTE
const REFRESH_MS = 10_000
const FIRST_SHOWN = 4
/** Each minute of 30 days. */
const MOST_SAVED = 50_000
const MOST_COMMANDS = 200
const RANGE_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' })
const PERIODS: Choice[] = [
  ['1', '1 hour'],
  ['6', '6 hours'],
  ['24', '24 hours'],
  ['168', '7 days'],
  ['720', '30 days'],
]

interface History {
  series: Record<string, Point[]>
  stepSeconds: number
}

function useNow(): number {
  const [now, setNow] = useState(Date.now)
  useEffect(() => {
    const timer = setInterval(() => document.hidden || setNow(Date.now()), REFRESH_MS)
    return () => clearInterval(timer)
  }, [])
  return now
}

function FieldChooser({
  all,
  shown,
  onChange,
}: {
  all: string[]
  shown: string[]
  onChange(shown: string[]): void
}): VNode {
  return (
    <div class="chips">
      {all.map((name) => (
        <button
          key={name}
          type="button"
          aria-pressed={shown.includes(name)}
          onClick={() => onChange(all.filter((each) => shown.includes(each) !== (each === name)))}
        >
          {name}
        </button>
      ))}
    </div>
  )
}

function Sources({ id, telemetryTopic, telemetryTopics }: Device): VNode {
  const topics = [telemetryTopic ?? [], telemetryTopics].flat()
  return (
    <small>
      From{' '}
      {topics.map((topic) => (
        <span key={topic}>
          <code>{topic}</code>,{' '}
        </span>
      ))}
      {topics.length > 0 && 'and '}what it reports on <code>$aws/things/{id}/shadow/update</code>
    </small>
  )
}

/** A device's numbers over time, with its commands and the times that it was offline. */
export function Telemetry({ device }: { device: Device }): VNode {
  const { id, createdAt, lastSeenAt } = device
  const [hours, setHours] = useState('24')
  const [fixed, setFixed] = useState<Range>()
  const [chosen, setChosen] = useState<string[]>()
  // The browser's clock may be behind the server's.
  const now = Math.ceil((Math.max(useNow(), Date.parse(lastSeenAt ?? createdAt)) + 1) / REFRESH_MS) * REFRESH_MS
  const since = Math.max(now - Number(hours) * 60 * MINUTE, Math.min(Date.parse(createdAt), now - SHORTEST_MS))
  const [start, end] = fixed ?? [Math.floor(since / MINUTE) * MINUTE, now]
  const [from, to] = [start, end].map((time) => new Date(time).toISOString())
  const route = withQuery(path`/devices/${id}/telemetry`, { from, to })
  const history = useLoad<History>(route)
  const outages = useLoad<Outage[]>(withQuery(path`/devices/${id}/outages`, { from, to }), { devices: id })
  const commands = useLoad<Command[]>(
    withQuery('/commands', { deviceId: id, startTime: from, endTime: fixed && to, limit: MOST_COMMANDS }),
    { commands: true },
  )
  const show = (first: number, last: number): void => {
    const more = Math.max(0, SHORTEST_MS - (last - first)) / 2
    setFixed([Math.floor((first - more) / MINUTE) * MINUTE, Math.ceil((last + more) / MINUTE) * MINUTE])
  }
  const shift = (ms: number): void => (end + ms >= now ? setFixed(undefined) : show(start + ms, end + ms))
  const series = history.body?.series ?? {}
  const all = Object.keys(series).filter((name) => series[name]?.length)
  all.sort((a, b) => Number(isSwitch(series[a] ?? [])) - Number(isSwitch(series[b] ?? [])))
  const shown = chosen?.filter((name) => all.includes(name)) ?? all.slice(0, FIRST_SHOWN)
  const controls = (
    <div class="actions periods">
      {fixed && <span class="muted">{RANGE_FORMAT.formatRange(start, end)}</span>}
      {fixed && (
        <button type="button" onClick={() => setFixed(undefined)}>
          Back to now
        </button>
      )}
      {!fixed && <Field label="Last" value={hours} choices={PERIODS} onChange={setHours} />}
      <div class="joined">
        <button
          type="button"
          aria-label="Earlier"
          disabled={start <= Date.parse(createdAt)}
          onClick={() => shift(start - end)}
        >
          ‹
        </button>
        <button type="button" aria-label="Later" disabled={!fixed} onClick={() => shift(end - start)}>
          ›
        </button>
      </div>
      {all.length > 0 && (
        <Button
          onClick={async () =>
            saveFile(`${id}.csv`, await call('GET', withQuery(route, { format: 'csv', points: MOST_SAVED })))
          }
        >
          Save CSV
        </Button>
      )}
    </div>
  )
  return (
    <Card title="Telemetry" actions={controls}>
      <Await loaded={history}>
        {({ stepSeconds }) => (
          <>
            {all.length > FIRST_SHOWN && <FieldChooser all={all} shown={shown} onChange={setChosen} />}
            <TelemetryPlots
              range={[start, end]}
              fields={shown.map((name) => [name, series[name] ?? []])}
              stepSeconds={stepSeconds}
              outages={outages.body ?? []}
              commands={commands.body ?? []}
              commandCount={commands.total ?? 0}
              onZoom={show}
            />
            {all.length === 0 && <Empty>It has sent no numbers in this time.</Empty>}
          </>
        )}
      </Await>
      <Sources {...device} />
    </Card>
  )
}
