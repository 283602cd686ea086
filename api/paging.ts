import type { FastifyReply } from 'fastify'
import { Type } from 'typebox'
import type { Page, PageRequest } from '../common/paging.js'

const DEFAULT_LIMIT = 50

export const PAGING = {
  limit: Type.Optional(Type.Integer({ minimum: 1, maximum: 1000, default: DEFAULT_LIMIT })),
  page: Type.Optional(Type.Integer({ minimum: 1, maximum: 1_000_000, default: 1 })),
}

export function pageRequest({ limit = DEFAULT_LIMIT, page = 1 }: { limit?: number; page?: number }): PageRequest {
  return { offset: (page - 1) * limit, limit }
}

export function listed<Item>(reply: FastifyReply, { items, total }: Page<Item>): Item[] {
  reply.header('x-total-count', total)
  return items
}
