import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { withQuery } from '../../client/api'
import { hasTopics } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { counted, legible } from '../../ui/words'
import { ClearRetained } from './clear-retained'
import type { Feed } from './feed'
import type { Sample } from './feed-protocol'
import { PayloadView, RawPayload } from './payload-view'
import { PublishButton } from './publish'
import type { Branch } from './tree'

const MOST_LISTED = 30

interface Props {
  feed: Feed
  branch: Branch
  now: number
  /** Starts the tree afresh. */
  onStale(): void
}

function StoredAt({ topic }: { topic: string }): VNode {
  const storedAt = useLoad<{ storedAt: string | null }[]>(withQuery('/retained', { filter: topic })).body?.[0]?.storedAt
  return <>retained {storedAt && <Time at={storedAt} />}</>
}

function Earlier({ samples }: { samples: Sample[] }): VNode {
  const [isOpen, setOpen] = useState(false)
  return (
    <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>Messages as they came</summary>
      <div class="stack tight">
        {isOpen &&
          samples
            .slice(-MOST_LISTED)
            .reverse()
            .map((sample, index) => (
              <div key={index}>
                <small>{sample.isStored ? 'Retained' : new Date(sample.at).toLocaleTimeString()}</small>
                <RawPayload sample={sample} />
              </div>
            ))}
      </div>
    </details>
  )
}

export function TopicDetails(props: Props): VNode {
  const { feed, branch, now } = props
  const { topic } = branch
  // The tree changes in place, and a component is drawn again only for new props.
  const samples = [...branch.samples]
  const last = samples.at(-1)
  const facts = [
    branch.sorted.length > 0 && `${counted(branch.topics, 'topic')}, ${branch.retained.toLocaleString()} retained`,
    last && `${counted(last.bytes, 'byte')}${last.isBinary ? ' that are not text' : ''}`,
    branch.messages > 0 && `${counted(branch.messages, 'message')} seen`,
    branch.rate.text(now),
  ]
  const mayPublish = hasTopics('publish') && !topic.startsWith('$SYS')
  return (
    <Card>
      <div>
        <h2 class="topic">{legible(last ? topic : `${topic}/#`)}</h2>
        <p class="note">
          {facts.filter(Boolean).join(' · ')}
          {last && ' · '}
          {last?.isStored ? <StoredAt topic={topic} /> : last && `last at ${new Date(last.at).toLocaleTimeString()}`}
        </p>
      </div>
      {mayPublish && (
        <div class="actions">
          <PublishButton
            feed={feed}
            label="Publish here"
            topic={last ? topic : `${topic}/`}
            text={last?.isBinary || last?.isCut ? undefined : last?.text}
          />
          {branch.retained > 0 && <ClearRetained {...props} />}
        </div>
      )}
      {last && <PayloadView samples={samples} />}
      {last && <Earlier samples={samples} />}
    </Card>
  )
}
