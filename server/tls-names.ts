import { isDeepStrictEqual } from 'node:util'
import { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'

const KEY = 'tls/names'

/** A start that gives no names keeps the last ones, since a certificate without them would shut out every device. */
export async function lastingTlsNames({ store, log }: Runtime, given: string[] | undefined): Promise<string[]> {
  const stored = (await store.getJson<string[]>(KEY))?.value
  if (given && !isDeepStrictEqual(given, stored)) await store.commitOrDefer(new Change().putJson(KEY, given))
  if (!given && stored) log.info({ names: stored }, 'SIGNALBOX_TLS_NAMES is not set, so its last names are kept')
  return given ?? stored ?? []
}
