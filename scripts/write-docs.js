import { writeFileSync } from 'node:fs'
import { fileSchema } from '../dist/api/setup/resources.js'
import { SETTINGS_PAGE, settingsPage } from './lib/settings-page.js'

writeFileSync(SETTINGS_PAGE, settingsPage())
writeFileSync(new URL('../signalbox.schema.json', import.meta.url), `${JSON.stringify(fileSchema(), null, 2)}\n`)
