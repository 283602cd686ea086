import type { VNode } from 'preact'
import { useEffect, useMemo, useState } from 'preact/hooks'
import { hasTopics } from '../../client/rights'
import { link, queryValue, setQuery } from '../../client/route'
import { Badge, Card, Empty, Heading, Problem } from '../../ui/basics'
import { Field, Filter, Row } from '../../ui/form'
import { counted } from '../../ui/words'
import { Feed, ownFilters } from './feed'
import { MOST_TOPICS } from './feed-protocol'
import { PublishButton } from './publish'
import { TopicDetails } from './topic-details'
import { TreeView } from './tree-view'

const FILTER = /^((\+|[^+#/]*)\/)*(\+|#|[^+#/]*)$/

export function topicsLink(filter: string): string {
  return filter ? `${link('topics')}?${new URLSearchParams({ filter })}` : link('topics')
}

/** A shared subscription would take messages away from the group's real members. */
function faultOf(filter: string): string | undefined {
  if (filter.startsWith('$share/')) return 'Give the filter without $share and the group'
  return FILTER.test(filter) ? undefined : 'In a filter, + stands for one whole level, and # for all the last ones'
}

function Totals({ feed }: { feed: Feed }): VNode {
  const { root, version } = feed.tree
  const facts = [
    counted(root.topics, 'topic'),
    `${root.retained.toLocaleString()} retained`,
    root.rate.text(Date.now()),
  ]
  return (
    <>
      <Badge status={feed.isPaused.value ? 'paused' : feed.status.value} />{' '}
      {version.value > 0 && facts.filter(Boolean).join(' · ')}
    </>
  )
}

function Rows({ feed, search }: { feed: Feed; search: string }): VNode {
  const { tree, status } = feed
  const rows = tree.version.value > 0 ? tree.rows(search) : []
  if (status.value === 'refused') return <Problem>Your role may not subscribe to all that this filter matches</Problem>
  if (rows.length === 0) {
    if (status.value === 'connecting') return <Empty>Connecting to the broker…</Empty>
    return (
      <Empty>{search ? 'No topic or value fits.' : 'Nothing is retained here. Topics appear as they are used.'}</Empty>
    )
  }
  return (
    <>
      {tree.isFull && <Problem>Only the first {counted(MOST_TOPICS, 'topic')} are shown. Listen to fewer.</Problem>}
      <TreeView key={search} tree={tree} rows={rows} now={Date.now()} />
    </>
  )
}

function Chosen({ feed, onStale }: { feed: Feed; onStale(): void }): VNode {
  const branch = feed.tree.version.value > 0 ? feed.tree.chosen.value : undefined
  if (branch) return <TopicDetails key={branch.id} feed={feed} branch={branch} now={Date.now()} onStale={onStale} />
  return (
    <Card>
      <Empty>Choose a topic to see what changes in it.</Empty>
    </Card>
  )
}

export function Topics(): VNode {
  const filter = queryValue('filter')
  const fault = faultOf(filter)
  const search = queryValue('search')
  const [restarts, setRestarts] = useState(0)
  const feed = useMemo(() => new Feed(fault ? [] : filter ? [filter] : ownFilters()), [filter, restarts])
  useEffect(() => {
    feed.start()
    return () => feed.stop()
  }, [feed])
  const pause = (): void => {
    feed.isPaused.value = !feed.isPaused.value
  }
  return (
    <>
      <Heading title="Topics" note={<Totals feed={feed} />}>
        {hasTopics('subscribe') && (
          <button type="button" onClick={pause}>
            {feed.isPaused.value ? 'Resume' : 'Pause'}
          </button>
        )}
        {hasTopics('publish') && <PublishButton feed={feed} label="Publish" kind="primary" />}
      </Heading>
      {feed.cause.value && <Problem>Not connected to the broker: {feed.cause.value}. Trying again…</Problem>}
      {hasTopics('subscribe') ? (
        <div class="explorer">
          <Card>
            <Row>
              <Filter name="search" label="Search" placeholder="Topic or value" type="search" />
              <Field
                label="Listen to"
                value={filter}
                placeholder="All, or a/+/#"
                isBound
                onCommit={(typed) => setQuery('filter', typed.trim())}
              />
            </Row>
            {fault ? <Problem>{fault}</Problem> : <Rows feed={feed} search={search.trim()} />}
          </Card>
          <Chosen feed={feed} onStale={() => setRestarts(restarts + 1)} />
        </div>
      ) : (
        <Card>
          <Empty>Your role may publish, but not subscribe.</Empty>
        </Card>
      )}
    </>
  )
}
