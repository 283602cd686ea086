import type { VNode } from 'preact'
import { call, me, path } from '../../client/api'
import type { Command } from '../../client/records'
import { mayControl, mayDecide } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { panelTabs, usePanels } from '../../panels/panel-frame'
import { Await, Badge, Card, Empty, fullTime, Heading, JsonView, Problem } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, Form } from '../../ui/form'
import { Tabs } from '../../ui/tabs'
import { CommandDetails } from './command-details'
import { ENDED } from './command-list'
import { RunningCard, useRunning } from './running'

export function Decision({ command }: { command: Command }): VNode | null {
  if (!mayDecide(command) || command.createdBy === me.value?.name) return null
  const decide = (verb: string, reason?: string): Promise<unknown> =>
    call('POST', path`/commands/${command.commandId}/${verb}`, { reason })
  // It names the command, since a list may have moved just before the click.
  const question = `Approve ${command.type} to ${command.deviceId}, from ${command.createdBy}?\n${JSON.stringify(command.payload)}`
  return (
    <>
      <Button kind="primary" confirm={question} onClick={() => decide('approve')}>
        Approve
      </Button>
      <DialogButton label="Deny" title={`Deny ${command.type} to ${command.deviceId}`}>
        {(close) => (
          <Form submit="Deny" onSubmit={(values) => decide('deny', values.text('reason')).then(close)}>
            <Field label="Reason" name="reason" hint="Its sender sees this. It may be empty." />
          </Form>
        )}
      </DialogButton>
    </>
  )
}

function cancelWarning({ deviceId, status, attempts, follows, followUpId }: Command): string | undefined {
  if (follows) return `Without this follow-up, nothing ends the command that ${deviceId} was given. Cancel it?`
  if (attempts === 0) return undefined
  const has = status === 'sent' || status === 'queued' ? 'may already have' : 'already has'
  const then = followUpId ? 'Its follow-up is sent at once.' : 'A result that it sends is still recorded.'
  return `${deviceId} ${has} this command, and may carry it out even if you cancel. ${then} Cancel it?`
}

function CancelButton({ command }: { command: Command }): VNode {
  return (
    <Button
      kind="danger"
      confirm={cancelWarning(command)}
      onClick={() => call('DELETE', path`/commands/${command.commandId}`)}
    >
      Cancel command
    </Button>
  )
}

function elapsed(from: string, to: string): string {
  const ms = Date.parse(to) - Date.parse(from)
  return ms < 1000 ? `+${ms} ms` : `+${(ms / 1000).toLocaleString(undefined, { maximumFractionDigits: 1 })} s`
}

function Summary({ command }: { command: Command }): VNode {
  const { commandId, deviceId, failure, timeline, timestamp, response, payload } = command
  const running = useRunning(deviceId).filter((each) => [each.commandId, each.follows].includes(commandId))
  return (
    <>
      <RunningCard followUps={running} />
      {failure && (
        <Problem>
          {failure.message} ({failure.code})
        </Problem>
      )}
      <div class="columns">
        <Card title="Timeline">
          <ol class="timeline">
            {timeline.map((step, index) => (
              <li key={index}>
                <Badge status={step.status} />{' '}
                <span class="muted">{index === 0 ? fullTime(timestamp) : elapsed(timestamp, step.timestamp)}</span>
                {step.note && <div>{step.note}</div>}
              </li>
            ))}
          </ol>
        </Card>
        <Card title="Answer">
          {response === null ? <Empty>The device has sent no data.</Empty> : <JsonView value={response} />}
        </Card>
        <Card title="Payload">
          <JsonView value={payload} />
        </Card>
        <Card title="Details">
          <CommandDetails command={command} />
        </Card>
      </div>
    </>
  )
}

function Relatives({ command }: { command: Command }): VNode {
  const relatives: [words: string, page: string, id: string | undefined][] = [
    ['its schedule', 'schedules', command.scheduleId],
    ['its reaction', 'reactions', command.reactionId],
    ['its batch', 'batches', command.batchId],
    ['its follow-up', 'commands', command.followUpId],
    ['the command that it ends', 'commands', command.follows],
    ['what took its place', 'commands', command.supersededBy],
  ]
  return (
    <>
      {relatives.map(
        ([words, page, id]) =>
          id && [
            ' · ',
            <a key={words} href={link(page, id)}>
              {words}
            </a>,
          ],
      )}
    </>
  )
}

export function CommandPage({ id }: { id: string }): VNode {
  const panels = usePanels('command')
  return (
    <Await loaded={useLoad<Command>(path`/commands/${id}`, { commands: id })}>
      {(command) => (
        <>
          <Heading
            title={command.type}
            isExpanded
            note={
              <>
                <Badge status={command.status} /> to <a href={link('devices', command.deviceId)}>{command.deviceId}</a>{' '}
                from {command.createdBy}
                <Relatives command={command} />
              </>
            }
          >
            <Decision command={command} />
            {!ENDED.includes(command.status) && mayControl(command) && <CancelButton command={command} />}
          </Heading>
          <Tabs
            base={['commands', id]}
            tabs={[
              { key: 'overview', title: 'Overview', render: () => <Summary command={command} /> },
              ...panelTabs(panels, command),
            ]}
          />
        </>
      )}
    </Await>
  )
}
