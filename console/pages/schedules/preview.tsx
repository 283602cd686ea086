import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import type { Schedule, Timing } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Await, Empty, Problem, timeWithDay } from '../../ui/basics'
import { timingInWords } from './timing-words'

const COUNT = 5
const TYPING_MS = 250

function inZone(at: string, zone: string): string {
  try {
    return timeWithDay(at, zone)
  } catch {
    // The server reads spellings of a zone that a browser does not.
    return at
  }
}

/** On the clocks of the schedule's own zone. */
function Runs({ runs, zone }: { runs: string[]; zone: string }): VNode {
  if (runs.length === 0) return <Empty>It has no run ahead.</Empty>
  return (
    <ol class="preview" aria-label={`Next runs in ${zone}`}>
      {runs.map((at) => (
        <li key={at}>
          {inZone(at, zone)} <span class="muted">{zone}</span>
        </li>
      ))}
    </ol>
  )
}

export function Upcoming({ schedule: { scheduleId, schedule } }: { schedule: Schedule }): VNode {
  const loaded = useLoad<string[]>(path`/schedules/${scheduleId}/upcoming?count=${COUNT}`, { schedules: scheduleId })
  return <Await loaded={loaded}>{(runs) => <Runs runs={runs} zone={schedule.timezone} />}</Await>
}

/** The runs that a timing would have if it were saved now. */
export function Preview({ timing, say }: { timing: Timing; say(when: string): string }): VNode {
  const [result, setResult] = useState<{ runs: string[]; of: Timing } | Error>()
  useEffect(() => {
    let isWanted = true
    const show = (found: string[] | Error): unknown =>
      isWanted && setResult(found instanceof Error ? found : { runs: found, of: timing })
    const timer = setTimeout(
      () => call<string[]>('POST', '/schedules/preview', { schedule: timing, count: COUNT }).then(show, show),
      result ? TYPING_MS : 0,
    )
    return () => {
      isWanted = false
      clearTimeout(timer)
    }
  }, [JSON.stringify(timing)])
  if (result instanceof Error) return <Problem>{result.message}</Problem>
  if (!result) return <Empty>Loading…</Empty>
  return (
    <>
      <strong>{say(timingInWords(result.of) ?? '')}</strong>
      <Runs runs={result.runs} zone={result.of.timezone} />
    </>
  )
}
