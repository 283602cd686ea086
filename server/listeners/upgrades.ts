import { IncomingMessage } from 'node:http'

const ASKS_FOR_UPGRADE = Symbol('asks for an upgrade')

/**
 * Node takes every request with an Upgrade header away from the routes. Java's client and `curl --http2` offer h2c on
 * ordinary requests, and must just be answered.
 */
export class WebSocketAwareRequest extends IncomingMessage {
  declare [ASKS_FOR_UPGRADE]: boolean

  get upgrade(): boolean {
    return this[ASKS_FOR_UPGRADE] && this.headers.upgrade?.toLowerCase() === 'websocket'
  }

  set upgrade(isAsked: boolean) {
    this[ASKS_FOR_UPGRADE] = isAsked
  }
}
