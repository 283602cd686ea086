export interface PageRequest {
  offset: number
  limit: number
}

export interface Page<Item> {
  items: Item[]
  total: number
}

export function pageOf<Item>(all: readonly Item[], { offset, limit }: PageRequest): Page<Item> {
  return { items: all.slice(offset, offset + limit), total: all.length }
}
