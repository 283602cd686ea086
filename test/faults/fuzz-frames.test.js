import t from 'tap'
import { FrameReader } from '../../dist/broker/wire/frame-reader.js'
import { startTestServer } from '../support/server.js'
import { seededRandom } from './random.js'
import { packetHead } from './transports.js'

const SEED = Number(process.env.SEED ?? 1)

/** What a reader must make of a whole stream: its packets, and the fault that ends it, if any. */
function expected(stream, limit) {
  const frames = []
  for (let rest = stream; ; ) {
    const digits = [...rest.subarray(1, 5)]
    const count = digits.findIndex((digit) => digit < 128) + 1
    if (count === 0) return { frames, fault: digits.length === 4 ? 'protocol_error' : undefined }
    const size = 1 + count + digits.slice(0, count).reduceRight((sum, digit) => sum * 128 + (digit % 128), 0)
    if (size > limit) return { frames, fault: 'packet_too_large' }
    if (size > rest.length) return { frames, fault: undefined }
    frames.push(rest.subarray(0, size))
    rest = rest.subarray(size)
  }
}

function read(stream, limit, chunkSize) {
  const reader = new FrameReader()
  const frames = []
  let mostHeld = 0
  try {
    for (let start = 0, end; start < stream.length; start = end) {
      end = start + chunkSize()
      reader.push(Buffer.from(stream.subarray(start, end)))
      mostHeld = Math.max(mostHeld, reader.bytes.length)
      while (reader.next(limit, 'THE_LIMIT')) frames.push(reader.bytes.subarray(reader.start, reader.end))
    }
    return { frames, mostHeld }
  } catch (error) {
    return { frames, mostHeld, fault: error.reason ?? error }
  }
}

t.test('the size guard reads any stream the same however it is cut, and holds no more than twice the limit', (t) => {
  const random = seededRandom(SEED)
  const endings = new Set()
  for (let round = 0; round < 3000; round++) {
    const limit = random.pick([8, 130, 131, 1000, 16_388])
    const piece = () => {
      const length = random.pick([0, 1, 127, 128, limit - random.below(6), random.below(limit), random.below(9)])
      if (random.below(12) > 0)
        return Buffer.concat([packetHead(random.below(256), length), Buffer.alloc(length, round)])
      return random.pick([random.bytes(6), Buffer.alloc(5, 0xff), packetHead(0x30, random.below(2 ** 28))])
    }
    const whole = Buffer.concat(Array.from({ length: 1 + random.below(10) }, piece))
    const stream = whole.subarray(0, whole.length - random.below(3))
    const largestChunk = random.pick([limit > 1000 ? 50 : 1, limit / 2, 3 * limit])
    const { frames, fault, mostHeld } = read(stream, limit, () => 1 + random.below(largestChunk))
    const wanted = expected(stream, limit)
    const isSame =
      frames.length === wanted.frames.length && frames.every((frame, at) => frame.equals(wanted.frames[at]))
    if (!isSame || fault !== wanted.fault || mostHeld > 2 * limit + largestChunk) {
      t.fail(`round ${round} of seed ${SEED}`, { fault, wantedFault: wanted.fault, mostHeld, limit })
      break
    }
    endings.add(fault)
  }
  t.equal(endings.size, 3, 'streams ended well, malformed and too large')
  t.end()
})

t.test('random packets from clients that have logged in cause no internal error', async (t) => {
  const server = await startTestServer(t)
  const random = seededRandom(SEED)
  const bystander = await server.watch('bystander')
  const field = () => random.pick([Buffer.from([0, 1]), Buffer.from('\0\x03a/b'), Buffer.from([1]), random.bytes(3)])
  const packet = () => {
    const body = Buffer.concat(Array.from({ length: random.below(4) }, field))
    const header = random.pick([0x10, 0x30, 0x33, 0x34, 0x40, 0x50, 0x62, 0x70, 0x82, 0xa2, 0xc0, random.below(256)])
    return Buffer.concat([packetHead(header, body.length), body])
  }
  for (let round = 0; round < 300; round++) {
    const client = await server.connect({ clientId: 'fuzzer', clean: round % 2 === 0, autoAck: false })
    client.socket.end(Buffer.concat(Array.from({ length: 4 }, packet)))
    await client.closed
  }
  await bystander.publish('bystander', 'still here')
  t.equal((await bystander.take()).text, 'still here')
  t.strictSame(
    server.log.lines.filter(({ level }) => level === 'error'),
    [],
  )
})
