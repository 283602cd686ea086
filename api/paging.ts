import type { FastifyReply } from 'fastify'
import type { Page, PageRequest } from '../common/paging.js'
import { readTime } from '../common/time.js'
import { Type } from '../common/typebox.js'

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

export const TIME_RANGE = { startTime: Type.Optional(Type.String()), endTime: Type.Optional(Type.String()) }

export function readQueryTime(text: string | undefined, zone: string, field: string): number | undefined {
  // In a query, the + of an offset that was not escaped has become a space.
  return text === undefined ? undefined : readTime(text.replace(/(T[\d:.]+) (\d\d:?\d\d)$/, '$1+$2'), zone, field)
}

export function readTimeRange(
  query: { startTime?: string; endTime?: string },
  zone: string,
): { startTime: number | undefined; endTime: number | undefined } {
  return {
    startTime: readQueryTime(query.startTime, zone, 'startTime'),
    endTime: readQueryTime(query.endTime, zone, 'endTime'),
  }
}
