import { useEffect, useState } from 'preact/hooks'
import { type ApiError, type Reply, request } from './api'
import { type Changes, type Kind, onChanges } from './live'

/** However much happens on the server, one view asks no more often than this. The user's own changes do not wait. */
const REST_MS = 400
const LONGEST_REST_MS = 5000
/** No answer, or a proxy's word that it got none. */
const UNREACHABLE = [0, 502, 504]

export interface Loaded<Body> extends Partial<Reply<Body>> {
  error?: ApiError
}

/** What to load again for: any record of a kind, or one by its id; and time, for what the server sends no news of. */
export type Watch = Partial<Record<Kind, string | true>> & { everyMs?: number }

function concerns(changes: Changes, { everyMs, ...watch }: Watch): boolean {
  const matches = ([kind, id]: [string, string | true]): boolean =>
    changes[kind as Kind]?.some((each) => id === true || each === id) ?? false
  // A busy fleet's news is always cut short, and that must not hurry what goes by the clock.
  const isTimed = everyMs !== undefined && Object.keys(watch).length === 0
  return isTimed ? changes.isUrgent === true : changes.truncated || Object.entries(watch).some(matches)
}

/** A slow server is asked less often. */
function restAfter(requestMs: number): number {
  return Math.min(Math.max(REST_MS, 4 * requestMs), LONGEST_REST_MS)
}

/** Keeps the reply of a GET up to date. The last good reply stays while another loads, or the server is away. */
export function useLoad<Body>(route: string, watch: Watch = {}): Loaded<Body> {
  const [state, setState] = useState<Loaded<Body>>({})
  useEffect(() => {
    let isWanted = true
    let isBusy = false
    let isStale = false
    let isHurried = false
    let retry: number | undefined
    let wake = (): void => {}
    const load = async (isUrgent = false): Promise<void> => {
      isStale = true
      isHurried ||= isUrgent
      if (isUrgent) wake()
      if (isBusy) return
      isBusy = true
      while (isStale && isWanted) {
        isStale = false
        isHurried = false
        const started = performance.now()
        await request<Body>('GET', route).then(
          (reply) => isWanted && setState(reply),
          (error: ApiError) => {
            if (!isWanted) return
            setState((old) => (UNREACHABLE.includes(error.status) ? { ...old, error } : { error }))
            clearTimeout(retry)
            if (error.status === 0 || error.status >= 500) retry = window.setTimeout(load, LONGEST_REST_MS)
          },
        )
        await new Promise<void>((resolve) => {
          wake = resolve
          setTimeout(resolve, isHurried ? 0 : restAfter(performance.now() - started))
        })
      }
      isBusy = false
    }
    void load()
    const stop = onChanges((changes) => concerns(changes, watch) && load(changes.isUrgent))
    const timer = watch.everyMs && setInterval(() => document.hidden || load(), watch.everyMs)
    return () => {
      isWanted = false
      clearInterval(timer)
      stop()
    }
  }, [route])
  return state
}
