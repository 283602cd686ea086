import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Reaction } from '../../client/records'
import { mayControl } from '../../client/rights'
import { link, replace } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Card, Facts, Heading, Warning } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { counted } from '../../ui/words'
import { ActionCard } from './action-fields'
import { HEALTH_EVERY_MS, Health, TroubleNote } from './health'
import { ReactionForm } from './reaction-form'
import { LastFired, Trigger } from './reactions'
import { PauseButton } from './schedule-page'
import { Deliveries } from './webhook'

function Controls({ reaction, route }: { reaction: Reaction; route: string }): VNode | null {
  if (!mayControl(reaction)) return null
  const remove = (): Promise<void> => call('DELETE', route).then(() => replace(link('reactions')))
  return (
    <>
      <PauseButton route={route} status={reaction.status} />
      <DialogButton label="Edit" title="Edit the reaction">
        {(close) => <ReactionForm reaction={reaction} onDone={close} />}
      </DialogButton>
      <Button kind="danger" confirm={`Delete “${reaction.name}”?`} onClick={remove}>
        Delete
      </Button>
    </>
  )
}

export function ReactionPage({ id }: { id: string }): VNode {
  const route = path`/reactions/${id}`
  return (
    <Await loaded={useLoad<Reaction>(route, { reactions: id, everyMs: HEALTH_EVERY_MS })}>
      {(reaction) => (
        <>
          <Heading
            title={reaction.name}
            isExpanded
            note={
              <>
                <Health {...reaction} /> by {reaction.createdBy}
                <TroubleNote {...reaction} />
              </>
            }
          >
            <Controls reaction={reaction} route={route} />
          </Heading>
          <Warning of={reaction} />
          <div class="columns">
            <Card title="Trigger">
              <Facts
                rows={[
                  ['When', <Trigger key="when" {...reaction} />],
                  [
                    'Cooldown',
                    reaction.cooldown > 0
                      ? `${reaction.cooldown} s for each ${reaction.when.topic === undefined ? 'device' : 'topic'}`
                      : 'none',
                  ],
                  ['Fired', counted(reaction.fireCount, 'time')],
                  ['Last fired', <LastFired key="last" {...reaction} />],
                ]}
              />
            </Card>
            <ActionCard action={reaction} />
          </div>
          {reaction.webhook && <Deliveries route={route} />}
        </>
      )}
    </Await>
  )
}
