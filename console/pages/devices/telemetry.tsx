import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, path, withQuery } from '../../client/api'
import type { Command, Device } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { saveFile } from '../../ui/downloads'
import type { Alert } from '../alerts/records'
import { FIRST_VIEW, RangeChooser, rangeOf, stepOf, zoomed } from './plot-range'
import { infoOf } from './readings'
import { isSwitch, type Outage, type Point, TelemetryPlots } from './telemetry-plots'

const REFRESH_MS = 10_000
const FIRST_SHOWN = 4
/** Each minute of 30 days. */
const MOST_SAVED = 50_000
const MOST_COMMANDS = 200
const MOST_ALERTS = 500
const ZONE = new Intl.DateTimeFormat().resolvedOptions().timeZone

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
  device,
  all,
  shown,
  onChange,
}: {
  device: Device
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
          {infoOf(device, name).label ?? name}
        </button>
      ))}
    </div>
  )
}

function Sources({ id, telemetryTopic, telemetryTopics, controls }: Device): VNode | null {
  if (controls) return null
  const topics = [
    telemetryTopic ?? [],
    telemetryTopics.map((each) => (typeof each === 'string' ? each : each.topic)),
  ].flat()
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
  const [view, setView] = useState(FIRST_VIEW)
  const [chosen, setChosen] = useState<string[]>()
  // The browser's clock may be behind the server's.
  const now = Math.ceil((Math.max(useNow(), Date.parse(lastSeenAt ?? createdAt)) + 1) / REFRESH_MS) * REFRESH_MS
  // A device that dates its readings may have some from before it was added.
  const earliest = device.timeField ? 0 : Date.parse(createdAt)
  const range = rangeOf(view, now, earliest)
  const step = stepOf(view, range)
  // The server counts `to` in, and midnight belongs to the next day.
  const [from, to] = [range[0], range[1] - 1].map((time) => new Date(time).toISOString())
  const route = withQuery(path`/devices/${id}/telemetry`, { from, to, step, timezone: step && ZONE })
  const history = useLoad<History>(route, range[1] > now ? { everyMs: REFRESH_MS } : {})
  const outages = useLoad<Outage[]>(withQuery(path`/devices/${id}/outages`, { from, to }), { devices: id })
  const commands = useLoad<Command[]>(
    withQuery('/commands', { deviceId: id, startTime: from, endTime: view.fixed && to, limit: MOST_COMMANDS }),
    { commands: true },
  )
  const alerts = useLoad<Alert[]>(withQuery('/alerts', { deviceId: id, limit: MOST_ALERTS }), { alerts: true })
  const series = history.body?.series ?? {}
  const all = Object.keys(series).filter((name) => series[name]?.length)
  const rank = (name: string): number => {
    const { unit, category, isControl } = infoOf(device, name)
    const points = series[name] ?? []
    if (!device.controls) return Number(isSwitch(points))
    // Firmware reports much that few want to see first, such as its uptime.
    const isFlat = points.every(({ min, max }) => min === max && min === points[0]?.min)
    return category || !(unit || isControl) ? 4 : 2 * Number(isFlat) + Number(isSwitch(points))
  }
  all.sort((a, b) => rank(a) - rank(b))
  const shown = chosen?.filter((name) => all.includes(name)) ?? all.slice(0, FIRST_SHOWN)
  const controls = (
    <div class="actions periods">
      <RangeChooser {...{ view, range, now, earliest }} onChange={setView} />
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
            {all.length > FIRST_SHOWN && <FieldChooser device={device} all={all} shown={shown} onChange={setChosen} />}
            <TelemetryPlots
              {...{ range, now, step }}
              fields={shown.map((name) => ({ name, points: series[name] ?? [], ...infoOf(device, name) }))}
              stepSeconds={stepSeconds}
              outages={outages.body ?? []}
              alerts={(alerts.body ?? []).filter(
                ({ since, resolvedAt }) => Date.parse(since) <= range[1] && !(Date.parse(resolvedAt ?? '') < range[0]),
              )}
              commands={commands.body ?? []}
              commandCount={commands.total ?? 0}
              onZoom={(first, last) => setView(zoomed(view, first, last))}
            />
            {all.length === 0 && <Empty>It has sent no numbers in this time.</Empty>}
          </>
        )}
      </Await>
      <Sources {...device} />
    </Card>
  )
}
