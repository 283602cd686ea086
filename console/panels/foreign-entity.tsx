import type { VNode } from 'preact'
import { Card, Empty, Fields, Heading } from '../ui/basics'
import { foreignEntities } from './expand'

export function ForeignEntity({ id }: { id: string }): VNode {
  const found = foreignEntities.get(id)
  return (
    <>
      <Heading title={found?.type ?? 'Item'} isExpanded />
      <Card>
        {found ? (
          <Fields of={found.entity} />
        ) : (
          <Empty>A panel opened this item, and it is gone with the reload.</Empty>
        )}
      </Card>
    </>
  )
}
