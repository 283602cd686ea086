import { fdatasync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { FlushTimer } from '../dist/persistence/flush-timer.js'

/* The least that storing takes: one write and one sync for all that waits, at the pace of Signalbox's own flushes. */

/** It is overwritten in place, which spares a sync the file's size. */
const FILE_BYTES = 2 * 1024 * 1024

const folder = mkdtempSync(join(tmpdir(), 'bare-journal-'))
const file = openSync(join(folder, 'journal'), 'w')
rmSync(folder, { recursive: true })
const timer = new FlushTimer(flush)
let records = []
let listeners = []
let offset = 0
let isFlushing = false

/** With no `onSynced`, it waits for no sync. */
export function append(record, onSynced) {
  records.push(record)
  if (onSynced) listeners.push(onSynced)
  plan()
}

function plan() {
  if (isFlushing) timer.noteCommit(records.length)
  else if (records.length > 0) timer.start(records.length, true)
  isFlushing ||= records.length > 0
}

function flush() {
  const [bytes, toTell] = [Buffer.concat(records), listeners]
  records = []
  listeners = []
  offset = (offset + writeSync(file, bytes, 0, bytes.length, offset)) % FILE_BYTES
  const finish = (error) => {
    if (error) throw error
    isFlushing = false
    plan()
    for (const tell of toTell) tell()
  }
  if (toTell.length > 0) fdatasync(file, finish)
  else finish()
}
