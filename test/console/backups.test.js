import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { closeBrowserAfter, IN_BROWSER, visit } from './browser.js'

closeBrowserAfter(t)

t.test('the Overview shows a failed backup, the last good one and the free space', IN_BROWSER, async (t) => {
  const backupDir = join(scratchFolder(), 'backups')
  writeFileSync(backupDir, 'in the way')
  const server = await startTestServer(t, { now: Date.now(), settings: { backupSchedule: '@yearly', backupDir } })
  await server.request('POST', '/backups')
  await visit(t, server, { viewport: { width: 360, height: 740 } }, async (user) => {
    const card = user.card('Backups and disk')
    await user.sees(/The backup failed.*None yet.*Free space[\d.]+ .B of [\d.]+ .B/, card)
    await user.fitsWidth()
    rmSync(backupDir)
    await user.click('Back up now')
    await user.sees(/Last backupjust now, [\d.]+ kB.*\.backupNext backup/, card)
    await user.lacks(card.locator('.notice'), 'the failure has gone')
    await user.fitsWidth()
  })
})
