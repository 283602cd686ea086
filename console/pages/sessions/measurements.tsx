import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { path, withQuery } from '../../client/api'
import { onChanges } from '../../client/live'
import { isObject, type Json, type Measurement, type UsageSession } from '../../client/records'
import { route } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty } from '../../ui/basics'
import { Chart } from '../../ui/chart'
import { Field, Row } from '../../ui/form'

const VIEWS = '1s 5s 15s 30s 1m 5m 15m 30m 1h 2h 6h 12h 1d 7d 1M 3M 6M 1y 2y 5y'.split(' ')
const SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400, M: 30 * 86_400, y: 365 * 86_400 }
const MOST_POINTS = 1000
const MOST_CHARTS = 12

function secondsOf(view: string): number {
  return Number.parseInt(view, 10) * (SECONDS[view.slice(-1)] ?? 1)
}

function numbersIn(data: Json, name = ''): [string, number][] {
  if (typeof data === 'number') return [[name || 'value', data]]
  return isObject(data)
    ? Object.entries(data).flatMap(([key, value]) => numbersIn(value, name ? `${name}.${key}` : key))
    : []
}

/** A chart for each numeric field, since their scales have nothing in common. */
function Charts({ newestFirst, range }: { newestFirst: Measurement[]; range: [number, number] }): VNode {
  const points = newestFirst
    .toReversed()
    .map(({ timestamp, data }) => ({ time: Date.parse(timestamp) / 1000, numbers: new Map(numbersIn(data)) }))
  const names = [...new Set(points.flatMap(({ numbers }) => [...numbers.keys()]))].slice(0, MOST_CHARTS)
  if (names.length === 0) return <Empty>No measurements with numbers in this range.</Empty>
  return (
    <div class="columns">
      {names.map((name) => {
        const values = points.map(({ numbers }) => numbers.get(name) ?? null)
        return (
          <Card key={name} title={name} actions={<strong>{values.findLast((value) => value !== null)}</strong>}>
            <Chart
              description={`${name} over time`}
              times={points.map(({ time }) => time)}
              range={range}
              series={[{ label: name, tone: 'accent', values }]}
            />
          </Card>
        )
      })}
    </div>
  )
}

function Live({ sessionId, seconds }: { sessionId: string; seconds: number }): VNode {
  const loaded = useLoad<Measurement[]>(path`/sessions/${sessionId}/measurements?limit=${MOST_POINTS}`)
  const [fresh, setFresh] = useState<Measurement[]>([])
  useEffect(
    () =>
      onChanges(({ measurements = [] }) => {
        const ours = measurements.filter((each) => each.sessionId === sessionId).reverse()
        if (ours.length > 0) setFresh((old) => [...ours, ...old].slice(0, MOST_POINTS))
      }),
    [sessionId],
  )
  return (
    <Await loaded={loaded}>
      {(stored) => {
        const all = [...fresh.filter(({ timestamp }) => timestamp > (stored[0]?.timestamp ?? '')), ...stored]
        const end = Date.parse(all[0]?.timestamp ?? '') / 1000
        return (
          <Charts
            newestFirst={all.filter(({ timestamp }) => Date.parse(timestamp) / 1000 >= end - seconds)}
            range={[end - seconds, end]}
          />
        )
      }}
    </Await>
  )
}

function History({ sessionId, start, seconds }: { sessionId: string; start: number; seconds: number }): VNode {
  const query = {
    startTime: new Date(start).toISOString(),
    endTime: new Date(start + seconds * 1000).toISOString(),
    points: MOST_POINTS,
  }
  const loaded = useLoad<Measurement[]>(withQuery(path`/sessions/${sessionId}/measurements`, query))
  return (
    <Await loaded={loaded}>
      {(found) => (
        <>
          <Charts newestFirst={found} range={[start / 1000, start / 1000 + seconds]} />
          {(loaded.total ?? 0) > found.length && (
            <p class="muted">An even sample of {loaded.total?.toLocaleString()} measurements.</p>
          )}
        </>
      )}
    </Await>
  )
}

function Chooser({
  session: { sessionId, status, startedAt, stoppedAt },
  query,
}: {
  session: UsageSession
  query: URLSearchParams
}): VNode {
  const [option, setOption] = useState(
    ['LIVE', 'HISTORY'].find((each) => each === query.get('option')) ?? (status === 'stopped' ? 'HISTORY' : 'LIVE'),
  )
  const lasted = stoppedAt ? (Date.parse(stoppedAt) - Date.parse(startedAt)) / 1000 : 0
  const whole = VIEWS.find((each) => secondsOf(each) >= Math.max(60, lasted)) ?? '5y'
  const [view, setView] = useState(VIEWS.find((each) => each === query.get('view')) ?? whole)
  const [start, setStart] = useState(Date.parse(query.get('start') ?? '') || Date.parse(startedAt))
  const localStart = new Date(start).toLocaleString('sv-SE').replace(' ', 'T').slice(0, 16)
  return (
    <>
      <Row>
        <Field
          label="Show"
          value={option}
          choices={[
            ['LIVE', 'Live'],
            ['HISTORY', 'History'],
          ]}
          onChange={setOption}
        />
        <Field label="Range" value={view} choices={VIEWS} onChange={setView} />
        {option === 'HISTORY' && (
          <Field
            label="From"
            type="datetime-local"
            value={localStart}
            onChange={(typed) => setStart(Date.parse(typed) || start)}
          />
        )}
      </Row>
      {option === 'LIVE' ? (
        <Live sessionId={sessionId} seconds={secondsOf(view)} />
      ) : (
        <History sessionId={sessionId} start={start} seconds={secondsOf(view)} />
      )}
    </>
  )
}

/** A panel can choose what is shown, through the address. */
export function Measurements({ session }: { session: UsageSession }): VNode {
  const { query } = route.value
  return <Chooser key={`${session.sessionId} ${query}`} session={session} query={query} />
}

export function LatestMeasurements({ deviceId }: { deviceId: string }): VNode {
  const loaded = useLoad<UsageSession[]>(path`/sessions?deviceId=${deviceId}&limit=1`, { sessions: true })
  return (
    <Await loaded={loaded}>
      {([latest]) => (latest ? <Measurements session={latest} /> : <Empty>It has had no usage session yet.</Empty>)}
    </Await>
  )
}
