# frozen_string_literal: true

require Rails.root.join('lib/rbac')

# db/schema.rb holds no policy, trigger or grant, so a database that is loaded from it has open tables until this runs.
%w[db:migrate db:schema:load db:prepare].each do |name|
  Rake::Task[name].enhance do
    names = Rails.env.development? && name != 'db:migrate' ? %i[test development] : [Rails.env.to_sym]
    names.each do |environment|
      ActiveRecord::Base.establish_connection(environment)
      Rbac.apply
      ActiveRecord::Base.connection.execute(<<~SQL)
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app;
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO app
      SQL
    end
  end
end
