import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call } from '../../client/api'
import type { Timing } from '../../client/records'
import { Empty, fullTime, Problem } from '../../ui/basics'
import { capitalised } from '../../ui/words'
import { timingInWords } from './timing-words'

const TYPING_MS = 250

function inZone(at: string, zone: string): string {
  try {
    return fullTime(at, zone)
  } catch {
    // The server reads spellings of a zone that a browser does not.
    return at
  }
}

/** The next runs, on the clocks of the schedule's own zone. */
export function Preview({
  timing,
  version,
  isWorded,
}: {
  timing: Timing
  version?: unknown
  isWorded?: boolean
}): VNode {
  const [result, setResult] = useState<{ runs: string[]; of: Timing } | Error>()
  useEffect(() => {
    let isWanted = true
    const show = (found: string[] | Error): unknown =>
      isWanted && setResult(found instanceof Error ? found : { runs: found, of: timing })
    const timer = setTimeout(
      () => call<string[]>('POST', '/schedules/preview', { schedule: timing, count: 5 }).then(show, show),
      result ? TYPING_MS : 0,
    )
    return () => {
      isWanted = false
      clearTimeout(timer)
    }
  }, [JSON.stringify(timing), version])
  if (result instanceof Error) return <Problem>{result.message}</Problem>
  if (!result?.runs.length) return <Empty>{result ? 'It has no run ahead.' : 'Loading…'}</Empty>
  return (
    <>
      {isWorded && <strong>{capitalised(timingInWords(result.of) ?? '')}</strong>}
      <ol class="preview" aria-label={`Next runs in ${timing.timezone}`}>
        {result.runs.map((at) => (
          <li key={at}>
            {inZone(at, timing.timezone)} <span class="muted">{timing.timezone}</span>
          </li>
        ))}
      </ol>
    </>
  )
}
