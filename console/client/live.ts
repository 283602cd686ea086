import { signal } from '@preact/signals'
import { io } from 'socket.io-client'
import { accessToken, loadMe } from './api'
import type { Measurement } from './records'
import { SERVER_PATH } from './server-url'

const FIRST_RETRY_MS = 250
const LONGEST_RETRY_MS = 4000

export type Kind = 'devices' | 'commands' | 'sessions' | 'schedules' | 'reactions' | 'alerts'

/** With `truncated`, anything may have changed. */
export type Changes = Partial<Record<Kind, string[]>> & {
  measurements?: (Measurement & { sessionId: string })[]
  truncated: boolean
  /** Someone is waiting to see it. */
  isUrgent?: boolean
}

export const isDisconnected = signal(false)

const listeners = new Set<(changes: Changes) => void>()

export function onChanges(listener: (changes: Changes) => void): () => void {
  listeners.add(listener)
  return () => listeners.delete(listener)
}

/** After a change made here, or a gap in the news. */
export function reloadAll(): void {
  for (const listener of listeners) listener({ truncated: true, isUrgent: true })
}

/** Returns the function that stops watching. */
export function watchServer(): () => void {
  let retry: number | undefined
  let wait = FIRST_RETRY_MS
  const socket = io({
    path: `${SERVER_PATH}/socket.io`,
    transports: ['websocket'],
    reconnection: false,
    auth: (done) =>
      accessToken().then(
        (token) => done({ token }),
        () => done({}),
      ),
  })
  const retryLater = (): void => {
    isDisconnected.value = true
    // This also finds out if the login itself has ended.
    loadMe().catch(() => {})
    clearTimeout(retry)
    retry = window.setTimeout(() => socket.connect(), wait)
    wait = Math.min(2 * wait, LONGEST_RETRY_MS)
  }
  socket.on('connect', () => {
    isDisconnected.value = false
    wait = FIRST_RETRY_MS
    socket.emit('watch', reloadAll)
  })
  socket.on('changes', (changes: Changes) => {
    for (const listener of listeners) listener(changes)
  })
  socket.on('disconnect', retryLater).on('connect_error', retryLater)
  return () => {
    socket.off().close()
    clearTimeout(retry)
    isDisconnected.value = false
  }
}
