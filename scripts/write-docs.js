import { writeFileSync } from 'node:fs'
import { SETTINGS_PAGE, settingsPage } from './lib/settings-page.js'

writeFileSync(SETTINGS_PAGE, settingsPage())
