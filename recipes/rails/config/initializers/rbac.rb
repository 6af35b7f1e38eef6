# frozen_string_literal: true

require Rails.root.join('lib/rbac')

# db/schema.rb holds no policy, trigger or grant. Every task that builds or migrates a database calls these.
ActiveSupport.on_load(:active_record) do
  ActiveRecord::Tasks::DatabaseTasks.singleton_class.prepend(Rbac.applying_after(:load_schema))
  ActiveRecord::Migrator.prepend(Rbac.applying_after(:migrate), Rbac.applying_after(:run))
end
