import type { VNode } from 'preact'
import { call, withQuery } from '../../client/api'
import { queryValue } from '../../client/route'
import { Button, tell } from '../../ui/buttons'
import { counted, legible } from '../../ui/words'
import type { Feed } from './feed'
import type { Branch } from './tree'

interface Props {
  feed: Feed
  branch: Branch
  /** Starts the tree afresh. */
  onStale(): void
}

/** The part of a branch that the page listens to. */
function heardPartOf(topic: string): string {
  const levels = topic.split('/')
  const rest = queryValue('filter').split('/').slice(levels.length)
  return [...levels, ...(rest.length > 0 ? rest : ['#'])].join('/')
}

/** The first button clears the chosen message, or else what the page shows of the branch. The second clears all of it. */
export function ClearRetained({ feed, branch, onStale }: Props): VNode {
  const { topic, isRetained, sorted } = branch
  const whole = `${topic}/#`
  const narrow = isRetained ? topic : heardPartOf(topic)
  const clear = async (filter: string): Promise<void> => {
    const ask = async (dryRun?: 'true'): Promise<number> =>
      (await call<{ deleted: number }>('DELETE', withQuery('/retained', { filter, dryRun }))).deleted
    // The page knows only what it has heard.
    const count = await ask('true')
    if (count === 0) throw new Error(`There is no retained message that you may clear at ${legible(filter)}`)
    const what = filter === topic ? 'the one retained message' : counted(count, 'retained message')
    if (!window.confirm(`Clear ${what} at ${legible(filter)}? It cannot be undone.`)) return
    const shown = filter === topic ? 1 : branch.retained
    const deleted = await ask()
    tell(`Cleared ${counted(deleted, 'retained message')}`)
    // The role may lack the right to some of them.
    if (deleted < shown) onStale()
    else feed.tree.forgetRetained(branch, filter !== topic)
  }
  return (
    <>
      <Button kind="danger" onClick={() => clear(narrow)}>
        Clear retained
      </Button>
      {sorted.length > 0 && narrow !== whole && (
        <Button kind="danger" onClick={() => clear(whole)}>
          Clear the whole branch
        </Button>
      )}
    </>
  )
}
