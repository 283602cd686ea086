import type { VNode } from 'preact'
import { call } from '../../client/api'
import { useLoad } from '../../client/use-load'
import { Card, Facts, Time } from '../../ui/basics'
import { Button, tell } from '../../ui/buttons'
import { fileSize } from '../../ui/words'

const EVERY_MS = 60_000

interface Status {
  nextAt: string | null
  last: { createdAt: string; file: string; bytes: number } | null
  failure: { time: string; message: string } | null
  disks: { use: 'data' | 'backups'; freeBytes: number; totalBytes: number; isLow: boolean }[]
}

async function backUp(): Promise<void> {
  const { file } = await call<{ file: string }>('POST', '/backups')
  tell(`Saved to ${file}`)
}

export function Backups(): VNode | null {
  const { body } = useLoad<Status>('/backups', { everyMs: EVERY_MS })
  if (!body) return null
  const { last, failure, nextAt, disks } = body
  const isOneDisk = disks[0]?.totalBytes === disks[1]?.totalBytes
  const room = (isOneDisk ? disks.slice(0, 1) : disks).map(({ use, freeBytes, totalBytes, isLow }): [string, VNode] => [
    use === 'data' ? 'Free space' : 'Free for backups',
    <span key={use} class={isLow ? 'bad' : undefined}>
      {isLow && 'Only '}
      {fileSize(freeBytes)} of {fileSize(totalBytes)}
    </span>,
  ])
  const made = last ? (
    <>
      <Time at={last.createdAt} />, {fileSize(last.bytes)}
      <small class="below">{last.file}</small>
    </>
  ) : (
    'None yet'
  )
  return (
    <Card title="Backups and disk" actions={<Button onClick={backUp}>Back up now</Button>}>
      {failure && (
        <p class="notice">
          <Time at={failure.time} />: {failure.message}
        </p>
      )}
      <Facts
        rows={[
          ['Last backup', made],
          ['Next backup', <Time key="next" at={nextAt} otherwise="None: SIGNALBOX_BACKUP_SCHEDULE is off" />],
          ...room,
        ]}
      />
    </Card>
  )
}
