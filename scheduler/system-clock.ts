import { createTask } from 'node-cron'
import { type Cancel, type Clock, SECOND } from '../common/clock.js'

const LONGEST_TIMEOUT_MS = 2 ** 31 - 1

interface MatcherOwner {
  timeMatcher: { getNextMatch(after: Date): Date }
}

function everySecond(callback: () => void): Cancel {
  const task = createTask('* * * * * *', () => tick(), { suppressMissedWarning: true, timezone: 'UTC' })
  // After a jump forward node-cron lists every second that it missed, which for a Pi that booted in 1970 never ends.
  ;(task as unknown as MatcherOwner).timeMatcher.getNextMatch = (after) =>
    new Date((Math.floor(Math.max(after.getTime(), Date.now() - SECOND) / SECOND) + 1) * SECOND)
  // After a step back it sleeps until the clock is where it was.
  const watchdog = setInterval(async () => {
    tick()
    await task.stop()
    if (!isCancelled) await task.start()
  }, 1.5 * SECOND)
  let isCancelled = false

  function tick(): void {
    watchdog.refresh()
    callback()
  }

  void task.start()
  return () => {
    isCancelled = true
    clearInterval(watchdog)
    void task.destroy()
  }
}

export const systemClock: Clock = {
  now: Date.now,
  elapsed: () => performance.now(),
  after(ms, callback) {
    // The listeners keep a server's process alive; its timers should not outlive it.
    const timer = setTimeout(callback, Math.min(ms, LONGEST_TIMEOUT_MS)).unref()
    return () => clearTimeout(timer)
  },
  everySecond,
}
