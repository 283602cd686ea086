import type { VNode } from 'preact'
import type { Reaction } from '../../client/records'
import { mayAct } from '../../client/rights'
import { link } from '../../client/route'
import { Card, Time, Warning } from '../../ui/basics'
import { DialogButton } from '../../ui/buttons'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { describeAction } from './action-fields'
import { HEALTH_EVERY_MS, Health, TroubleNote } from './health'
import { ReactionForm } from './reaction-form'
import { guardsInWords, watchInWords } from './sentences'

export function Trigger({ when, onlyIf }: Reaction): VNode {
  const { topic, condition } = when
  return (
    <>
      {topic === undefined ? (
        watchInWords(when)
      ) : (
        <code>
          {topic}
          {condition &&
            `: ${condition.field ?? 'the payload'} ${condition.operator} ${JSON.stringify(condition.value)}`}
        </code>
      )}
      {guardsInWords(onlyIf)}
    </>
  )
}

export function LastFired({ lastFiredAt, lastFailure, lastSkip, trouble }: Reaction): VNode {
  return (
    <>
      <Time at={lastFiredAt} otherwise="never" />
      {lastSkip && lastSkip.timestamp > (lastFiredAt ?? '') && (
        <small class="below">
          Skipped <Time at={lastSkip.timestamp} />: {lastSkip.reason}
        </small>
      )}
      {lastFailure && lastFailure.timestamp !== trouble?.timestamp && (
        <small class="below bad">
          Failed <Time at={lastFailure.timestamp} />: {lastFailure.message}
        </small>
      )}
    </>
  )
}

export function Reactions(): VNode {
  return (
    <>
      <SharedHeading>
        {mayAct() && (
          <DialogButton label="Add reaction" kind="primary">
            {(close) => <ReactionForm onDone={close} />}
          </DialogButton>
        )}
      </SharedHeading>
      <Card>
        <List<Reaction>
          route="/reactions"
          watch={{ reactions: true, everyMs: HEALTH_EVERY_MS }}
          keyOf={({ reactionId }) => reactionId}
          empty="No reactions. One sends a command, publishes or calls a webhook when a message arrives, or when a command fails."
          columns={{
            Reaction: (reaction) => (
              <>
                <a href={link('reactions', reaction.reactionId)}>{reaction.name}</a>
                <small class="below">{describeAction(reaction)}</small>
                <Warning of={reaction} isBrief />
                <TroubleNote {...reaction} />
              </>
            ),
            When: (reaction) => <Trigger {...reaction} />,
            Status: (reaction) => <Health {...reaction} />,
            'Last fired': (reaction) => <LastFired {...reaction} />,
          }}
        />
      </Card>
    </>
  )
}
