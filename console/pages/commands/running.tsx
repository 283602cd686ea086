import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, path, withQuery } from '../../client/api'
import type { Command } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Badge, Card, fullTime } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { wordFor } from '../devices/readings'

const MOST_LOADED = 1000
const MOST_SHOWN = 8

/** The follow-ups of the timed commands that may be running, the soonest first: of one device, or of all. */
export function useRunning(deviceId?: string): Command[] {
  const route = withQuery('/commands', { deviceId, running: 'true', limit: MOST_LOADED })
  return useLoad<Command[]>(route, { commands: true }).body ?? []
}

function useSecondsLeft({ dueAt }: Command): number {
  const [, setTick] = useState(0)
  useEffect(() => {
    const timer = setInterval(() => setTick(Date.now()), 1000)
    return () => clearInterval(timer)
  }, [])
  return Math.max(Math.ceil((Date.parse(dueAt ?? '') - Date.now()) / 1000), 0)
}

/** As in 4:05 and 1:00:05. */
function onAClock(seconds: number): string {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60]
  const padded = (part: number): string => String(part).padStart(2, '0')
  return `${hours > 0 ? `${hours}:${padded(minutes)}` : minutes}:${padded(seconds % 60)}`
}

export function Countdown({ followUp, words }: { followUp: Command; words: string }): VNode {
  const { commandId, overdue, attempts, dueAt } = followUp
  const left = useSecondsLeft(followUp)
  const isWaiting = left > 0 && attempts === 0 && !overdue
  return (
    <>
      <a href={link('commands', commandId)}>
        <Badge status={overdue ? 'overdue' : isWaiting ? 'timed' : 'pending'} />
      </a>
      {isWaiting ? (
        <span class="words" title={fullTime(dueAt ?? '')}>
          {words} in <span role="timer">{onAClock(left)}</span>
        </span>
      ) : (
        <span class="words">
          {words} {overdue ? 'is not confirmed, and is still being tried' : attempts > 0 ? 'was sent' : 'is due'}
        </span>
      )}
    </>
  )
}

export function StopNow({ followUp: { follows = '', attempts, overdue } }: { followUp: Command }): VNode | null {
  if (attempts > 0 || overdue) return null
  return (
    <Button kind="danger" onClick={() => call('DELETE', path`/commands/${follows}`)}>
      Stop now
    </Button>
  )
}

function inWords({ type, payload }: Command): string {
  const settings = Object.entries(payload).map(([name, value]) => `${name} ${wordFor(value)}`)
  return `“${type === 'set' ? settings.join(', ') : type}”`
}

export function RunningCard({ followUps, hasDevices }: { followUps: Command[]; hasDevices?: boolean }): VNode | null {
  const [showsAll, showAll] = useState(false)
  if (followUps.length === 0) return null
  const more = showsAll ? 0 : followUps.length - MOST_SHOWN
  return (
    <Card title="Timed commands" actions={more > 0 && <Button onClick={() => showAll(true)}>Show {more} more</Button>}>
      {followUps.slice(0, showsAll ? undefined : MOST_SHOWN).map((followUp) => (
        <div class="countdown" key={followUp.commandId}>
          {hasDevices && <a href={link('devices', followUp.deviceId)}>{followUp.deviceId}</a>}
          <Countdown followUp={followUp} words={inWords(followUp)} />
          {mayCommand() && <StopNow followUp={followUp} />}
        </div>
      ))}
    </Card>
  )
}
